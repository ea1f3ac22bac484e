import { type Manifest, stageIn } from "../log/manifest.js";
import { type ShardAddress, type ShardId, ShardPaths } from "../log/paths.js";
import type { BatchProgress, SequenceRange } from "../log/records.js";
import type { LogLimits } from "../log/shard-log.js";
import type { Plan, Stage } from "../pipeline/plan.js";
import type { BlobStore } from "../ports/blob-store.js";
import type { Hub } from "../ports/hub.js";
import type { Services } from "../ports/services.js";
import type { BatchInfo } from "../ports/sink.js";
import type { Quarantine } from "./claims/quarantine.js";
import type { SinkWriters } from "./delivery/sink-writers.js";
import type { SinkNames } from "./deploy/former-names.js";
import type { Lookout } from "./time/lookout.js";
import type { NewsDesk } from "./time/news-desk.js";

/** A batch that this process has delivered. */
export interface BatchReport extends Omit<BatchInfo, "sink">, BatchProgress {
  readonly lost: SequenceRange | undefined;
  /** True if the batch may have been reported before, here or by another process. */
  readonly isReplay: boolean;
  /** How many dead letters it put back, if this process made it. */
  readonly redriven: number;
  readonly appendMs: number;
  readonly deliverMs: number;
}

/** What one pipeline's shards share within a process. */
export interface PipelineContext {
  readonly plan: Plan;
  readonly services: Services;
  /** The container that holds the log. */
  readonly store: BlobStore;
  readonly limits: LogLimits;
  /** When this process loaded the pipeline's code. */
  readonly startedAtMs: number;
  readonly sinks: SinkWriters;
  readonly sinkNames: SinkNames;
  readonly alignsSources: boolean;
  /**
   * "heeded" if other processes may be at work too; "alone" if none is, so that any claim is a dead
   * process's; "off" for a tool, which makes and heeds none.
   */
  readonly claims: "heeded" | "alone" | "off";
  readonly quarantine: Quarantine;
  readonly lookout: Lookout;
  readonly newsDesk: NewsDesk;
  /** Must be safe to repeat. */
  writeDeadLetters(path: string, lines: Uint8Array): Promise<void>;
  onBatch(report: BatchReport): void;
}

export interface ShardContext extends PipelineContext {
  readonly address: ShardAddress;
  readonly paths: ShardPaths;
  readonly stage: Stage;
  readonly hub: Hub;
}

export function hubOf({ services }: Pick<PipelineContext, "services">, stage: Stage): Hub {
  return services.hub(stage.hub, stage.connection);
}

export function stageNamed(plan: Plan, name: string): Stage {
  const stage = plan.stages.find((candidate) => candidate.name === name);
  if (stage === undefined) throw new RangeError(`Pipeline "${plan.name}" has no stage "${name}".`);
  return stage;
}

export function addressesOf(plan: Plan, manifest: Manifest, { name }: Stage): ShardAddress[] {
  const { generation } = manifest;
  const { partitions } = stageIn(manifest, name);
  return partitions.map((partition) => ({
    pipeline: plan.name,
    generation,
    stage: name,
    partition,
  }));
}

export function shardContextOf(
  context: PipelineContext,
  generation: number,
  { stage: stageName, partition }: ShardId,
): ShardContext {
  const stage = stageNamed(context.plan, stageName);
  const address = { pipeline: context.plan.name, generation, stage: stageName, partition };
  return { ...context, address, paths: new ShardPaths(address), stage, hub: hubOf(context, stage) };
}
