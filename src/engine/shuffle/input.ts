import { type Manifest, stageIn } from "../../log/manifest.js";
import type { ReceiverProgress } from "../../log/shard-time.js";
import type { Flow } from "../../operators/runtime/flow.js";
import type { StepState } from "../../operators/runtime/step-state.js";
import type { Channel } from "../../pipeline/plan.js";
import { channelIdOf, timePathsOf } from "../../pipeline/time-paths.js";
import type { Taken } from "../batch/bounds.js";
import type { ShardContext } from "../context.js";
import type { BatchNews } from "../time/weigh-news.js";
import { ChunkReader, heardFrom, type Reading, type ShuffleBatch } from "./chunk-reader.js";
import { type Heard, Lane } from "./lane.js";

export interface ShuffleInput {
  readonly flows: ReadonlyMap<Channel, Flow>;
  /** As they stand at the batch's end. */
  readonly lanes: ReadonlyMap<Channel, Lane>;
  readonly chunkCounts: ReceiverProgress["chunks"];
  readonly taken: Taken;
}

function heardFromAll(state: StepState, manifest: Manifest, stage: string): Heard[] {
  return stageIn(manifest, stage).partitions.map((partition) => heardFrom(state, stage, partition));
}

/** Each incoming channel as it stands before any new chunk. */
export function lanesOf(
  { plan, stage, address }: ShardContext,
  manifest: Manifest,
  state: StepState,
  nowMs: number,
  given: BatchNews | undefined,
): Map<Channel, Lane> {
  const timed = timePathsOf(plan).incoming(stage);
  const destination = stageIn(manifest, stage.name).partitions.indexOf(address.partition);
  const laneOf = (channel: Channel): Lane => {
    const senders = channel.fromStages.flatMap((from) => heardFromAll(state, manifest, from));
    if (!timed.includes(channel)) return new Lane(channelIdOf(channel), senders);
    const told = given?.news.channels.get(channel);
    const news = told && { ...told, destination, isDrained: given?.isDrained === true };
    return new Lane(channelIdOf(channel), senders, nowMs, news);
  };
  return new Map(stage.incoming.map((channel) => [channel, laneOf(channel)]));
}

/** Takes each sender's chunks once and in order, and gives each channel's records. */
export function readChunks(
  context: ShardContext,
  manifest: Manifest,
  state: StepState,
  batch: ShuffleBatch,
  evaluation: Reading,
  nowMs: number,
): ShuffleInput {
  const senders = [...new Set(context.stage.incoming.flatMap(({ fromStages }) => fromStages))].map(
    (stage) => [stage, heardFromAll(state, manifest, stage)] as const,
  );
  for (const sender of batch.lost ? senders.flatMap(([, all]) => all) : []) {
    sender.mayJump = sender.hasHadLoss = true;
  }
  const lanes = lanesOf(context, manifest, state, nowMs, batch.news);
  const reader = new ChunkReader(context, manifest, state, lanes, batch, evaluation);
  const taken = reader.read();
  return {
    flows: new Map([...lanes].map(([channel, lane]) => [channel, flowOf(lane)])),
    lanes,
    chunkCounts: senders.map(([stage, all]) => [
      stage,
      all.map((s) => (s.mayJump ? null : s.chunks)),
    ]),
    taken,
  };
}

function flowOf({ items, watermarks: bySlot, progress }: Lane): Flow {
  const watermarks = new Float64Array(bySlot);
  watermarks[watermarks.length - 1] = progress.watermarkMs;
  return { items, watermarks, idleSinceMs: progress.idleSinceMs };
}
