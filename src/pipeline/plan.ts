import type { Resource } from "../ports/sink.js";
import type { Node, StatefulNode } from "./nodes.js";
import type { PipelineSettings } from "./options.js";

/** The hub that feeds a stage, and how to read it. */
export interface StageInput {
  readonly hub: string;
  /** The name of a setting. */
  readonly connection: string;
  /** The group that the trigger reads, with an epoch. */
  readonly consumerGroup: string;
  /** The group that we fetch gaps through, if there is one. */
  readonly fetchConsumerGroup: string | undefined;
}

/** One input of a stateful step that is fed across a shuffle. */
export interface Channel {
  readonly step: StatefulNode;
  /** 0, or 1 for the right side of a join. */
  readonly port: number;
  readonly from: Node;
  readonly fromStages: readonly string[];
  readonly toStage: string;
}

/** The part of a pipeline that one hub feeds. */
export interface Stage extends StageInput {
  /** A source stage has its source's name; the others are `shuffle-1`, `shuffle-2` and so on. */
  readonly name: string;
  readonly kind: "source" | "shuffle";
  /** How many of its hub's partitions a shuffle uses, if the pipeline says. */
  readonly width?: number | undefined;
  /** Each node comes after its inputs. */
  readonly nodes: readonly Node[];
  readonly incoming: readonly Channel[];
  readonly outgoing: readonly Channel[];
}

export interface Plan {
  readonly name: string;
  readonly settings: PipelineSettings;
  /** Each stage comes after those that send to it. */
  readonly stages: readonly Stage[];
  readonly nodes: readonly Node[];
  /** What sinks and lookups need, besides the stages' hubs and the log's container. */
  readonly resources: readonly Resource[];
}

/** The partitions that the plan asks of a hub, if it asks for any number. */
export function widthOf({ stages }: Plan, hub: string): number | undefined {
  return stages.find((stage) => stage.hub === hub)?.width;
}

// Registered, so that a pipeline built by another copy of this package is still recognised.
const PLAN = Symbol.for("onceflow.plan");

/** Made by `pipeline`. Hand it to `registerPipeline`, `testPipeline` or the command line. */
export interface Pipeline {
  readonly name: string;
}

export function asPipeline(plan: Plan): Pipeline {
  return Object.freeze({ name: plan.name, [PLAN]: plan });
}

export function isPipeline(value: unknown): value is Pipeline {
  return typeof value === "object" && value !== null && PLAN in value;
}

export function planOf(pipeline: Pipeline): Plan {
  if (isPipeline(pipeline)) return (pipeline as unknown as { [PLAN]: Plan })[PLAN];
  throw new TypeError("Expected the result of pipeline(name, build).");
}
