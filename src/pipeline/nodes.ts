import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { BodyReader } from "../formats/body.js";
import type { Migrate, StepDefinition } from "../operators/runtime/operator.js";
import type { Transform } from "../operators/stateless/transform.js";
import type { Resource, Sink, StreamShape } from "../ports/sink.js";
import type { EventOrigin } from "../values/metadata.js";
import type { StageInput } from "./plan.js";

export interface SourceSettings extends StageInput {
  /** What the pipeline calls the hub, which for a namesake is `<hub>@<connection>`. */
  readonly hub: string;
  readonly format: "json" | "text" | "csv" | "binary" | "custom";
  readonly readBody: BodyReader;
  readonly decode: ((body: Uint8Array, origin: EventOrigin) => unknown) | undefined;
  readonly schema: StandardSchemaV1 | undefined;
  readonly kafkaHeaders: boolean;
  readonly eventTime: ((event: unknown, origin: EventOrigin) => unknown) | undefined;
  readonly readTime: (value: unknown) => number;
  readonly watermarkDelayMs: number;
  readonly maxEarlyMs: number;
  readonly idleTimeoutMs: number;
  /** A number is an enqueued time. */
  readonly start: "earliest" | "latest" | number;
  readonly onPartitionsAdded: "halt" | "continue";
}

export const APPEND_ONLY: StreamShape = { emit: "append", keyed: false, rowsCanVanish: false };
export const CHANGES: StreamShape = { emit: "changes", keyed: true, rowsCanVanish: false };

interface NodeBase {
  /** Stateful steps and sinks are named by the user; the rest get names such as `map#2`. */
  readonly name: string;
  readonly inputs: readonly Node[];
  readonly shape: StreamShape;
}

export interface SourceNode extends NodeBase {
  readonly kind: "source";
  readonly source: SourceSettings;
}

export interface TransformNode extends NodeBase {
  readonly kind: "transform";
  readonly transform: Transform;
  /** Set by `keyBy`: whether the user promises that each key lives on one partition. */
  readonly partitioned?: boolean | undefined;
  readonly resources?: readonly Resource[] | undefined;
}

export interface UnionNode extends NodeBase {
  readonly kind: "union";
}

export interface StatefulNode extends NodeBase {
  readonly kind: "stateful";
  readonly definition: StepDefinition;
  readonly version: number;
  readonly migrate: Migrate | undefined;
}

/** The events that its one input, a stateful step, refused as late. */
export interface LateNode extends NodeBase {
  readonly kind: "late";
}

export interface SinkNode extends NodeBase {
  readonly kind: "sink";
  readonly sink: Sink<unknown>;
}

export type Node = SourceNode | TransformNode | UnionNode | StatefulNode | LateNode | SinkNode;

export function nodesOfKind<K extends Node["kind"]>(
  nodes: readonly Node[],
  kind: K,
): Extract<Node, { kind: K }>[] {
  return nodes.filter((node): node is Extract<Node, { kind: K }> => node.kind === kind);
}
