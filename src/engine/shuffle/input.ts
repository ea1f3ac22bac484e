import { OnceflowError, Refusal } from "../../errors.js";
import { checksumOf, damaged, startsWithFrame } from "../../log/frame.js";
import { type Manifest, stageIn } from "../../log/manifest.js";
import { shardLabel } from "../../log/paths.js";
import type { SequenceRange } from "../../log/records.js";
import type { ReceiverProgress } from "../../log/shard-time.js";
import type { Evaluation } from "../../operators/runtime/evaluation.js";
import type { Flow } from "../../operators/runtime/flow.js";
import type { StepState } from "../../operators/runtime/step-state.js";
import type { Channel } from "../../pipeline/plan.js";
import { channelIdOf, timePathsOf } from "../../pipeline/time-paths.js";
import type { HubEvent } from "../../ports/hub.js";
import { asBuffer } from "../../values/storable.js";
import { type Chunk, decodeChunk, type Inlet } from "./chunk.js";
import { decodeRecords } from "./chunk-records.js";
import type { ShardContext } from "../context.js";
import { type Heard, Lane } from "./lane.js";
import { staleCode } from "../deploy/deployment.js";
import { type NameHistory, nameNow } from "../deploy/former-names.js";
import { nameIsGone } from "../deploy/outline.js";
import type { BatchNews } from "../time/weigh-news.js";

export interface ShuffleBatch {
  /** Of the code that reads them. */
  readonly planVersion: number;
  readonly events: readonly HubEvent[];
  /** Events before these that expired unread. */
  readonly lost: SequenceRange | undefined;
  readonly acceptsLoss: boolean;
  readonly news?: BatchNews | undefined;
}

export interface ShuffleInput {
  readonly flows: ReadonlyMap<Channel, Flow>;
  /** As they stand at the batch's end. */
  readonly lanes: ReadonlyMap<Channel, Lane>;
  readonly chunkCounts: ReceiverProgress["chunks"];
}

function heardFrom(state: StepState, stage: string, partition: string): Heard {
  const cell = state.cell<Heard>(stage, partition);
  cell.set(cell.value ?? { chunks: 0, checksum: 0, mayJump: false, progress: new Map() });
  return cell.value as Heard;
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
  evaluation: Pick<Evaluation, "refuse">,
  nowMs: number,
): ShuffleInput {
  const senders = [...new Set(context.stage.incoming.flatMap(({ fromStages }) => fromStages))].map(
    (stage) => [stage, heardFromAll(state, manifest, stage)] as const,
  );
  for (const sender of batch.lost ? senders.flatMap(([, all]) => all) : []) {
    sender.mayJump = sender.hasHadLoss = true;
  }
  const lanes = lanesOf(context, manifest, state, nowMs, batch.news);
  const history = { manifest, planVersion: batch.planVersion };
  const lanesFor = (inlet: Inlet): Lane[] => {
    const channel = channelOf(context, history, inlet);
    return channel ? [lanes.get(channel) as Lane] : [];
  };
  const allLanes = [...lanes.values()];
  let slots = 0;
  const startSlot = (): number => {
    for (const lane of allLanes) lane.watermarks.push(lane.watermarkMs);
    return slots++;
  };

  startSlot();
  for (const event of batch.events) {
    const where = `event ${event.sequenceNumber} of ${shardLabel(context.address)}`;
    const origin = { source: context.stage.hub, partition: context.address.partition, event };
    const refuse = (refusal: Refusal): void =>
      evaluation.refuse(context.stage.name, { origin }, refusal);
    const chunk = startsWithFrame(event.body) ? decodeChunk(event.body, where) : undefined;
    if (chunk?.from.pipeline !== context.plan.name) {
      refuse(
        new Refusal("UNDECODABLE", "only this pipeline's own chunks belong in its shuffle hub"),
      );
      continue;
    }
    if (!isCurrent(chunk, manifest, where)) continue;
    const sender = heardFrom(state, chunk.from.stage, chunk.from.partition);
    const checksum = checksumOf(asBuffer(event.body));
    if (chunk.number === sender.chunks && checksum !== sender.checksum) {
      throw damaged(
        `the log of ${shardLabel(chunk.from)}`,
        "has gone back, and reuses chunk numbers",
      );
    }
    if (chunk.number <= sender.chunks) continue;
    if (chunk.number > sender.chunks + 1) {
      const missing = `chunks ${sender.chunks + 1}–${chunk.number - 1} of ${shardLabel(chunk.from)}`;
      if (!sender.mayJump && !batch.acceptsLoss) throw shuffleGap(context, missing);
      refuse(new Refusal("DATA_LOSS", `${missing} never arrived`));
    }
    sender.chunks = chunk.number;
    sender.checksum = checksum;
    sender.mayJump = false;

    const routes: Lane[][] = [];
    /** By route: the lanes have heard this much in this chunk. Most records bring no news. */
    const heardMs: number[] = [];
    for (const { route: index, item } of decodeRecords(chunk.records, chunk.from, where)) {
      const route = (routes[index] ??= (chunk.routes[index] ?? []).flatMap(lanesFor));
      if (item.progressMs !== heardMs[index]) {
        heardMs[index] = item.progressMs;
        for (const lane of route) lane.hearRecord(sender, item.progressMs);
      }
      item.slot = startSlot();
      for (const lane of route) {
        const own = lane === route[0] ? item : item.with(item.value);
        own.progressMs = lane.watermarkMs;
        lane.items.push(own);
      }
    }
    for (const [inlet, watermarkMs] of chunk.marks) {
      // Timers must meet the sender's last watermark before the end of its input.
      if (watermarkMs === Infinity) startSlot();
      const channel = findChannel(context, history, inlet);
      if (channel) lanes.get(channel)?.hear(sender, watermarkMs);
    }
    for (const lane of allLanes) lane.endChunk(sender);
  }
  startSlot();

  return {
    flows: new Map([...lanes].map(([channel, lane]) => [channel, flowOf(lane)])),
    lanes,
    chunkCounts: senders.map(([stage, all]) => [
      stage,
      all.map((s) => (s.mayJump ? null : s.chunks)),
    ]),
  };
}

function flowOf({ items, watermarks: bySlot, progress }: Lane): Flow {
  const watermarks = new Float64Array(bySlot);
  watermarks[watermarks.length - 1] = progress.watermarkMs;
  return { items, watermarks, idleSinceMs: progress.idleSinceMs };
}

/** False for a chunk sent before the last reset. Throws if it is our manifest that is behind. */
function isCurrent({ from, senders }: Chunk, manifest: Manifest, where: string): boolean {
  if (from.generation < manifest.generation) return false;
  const isKnown =
    from.generation === manifest.generation &&
    senders <= (stageIn(manifest, from.stage)?.partitions.length ?? 0);
  if (isKnown) return true;
  throw new OnceflowError(
    "RESET_UNFINISHED",
    `${where} comes from a generation or partition that the manifest lacks. If another app has ` +
      "this pipeline's name and shuffle hub, give each its own shuffle.hubPrefix; then run `onceflow reset`.",
  );
}

function findChannel(
  { plan, stage }: ShardContext,
  history: NameHistory,
  [step, port, freedIn = 0]: Inlet,
): Channel | undefined {
  if (freedIn > history.planVersion) return undefined;
  const name = nameNow(plan, history, step, freedIn);
  return stage.incoming.find((channel) => channel.step.name === name && channel.port === port);
}

/** Undefined if the user has discarded the step. Records for any other unknown step must wait. */
function channelOf(context: ShardContext, history: NameHistory, inlet: Inlet): Channel | undefined {
  const [step, , freedIn = 0] = inlet;
  if (freedIn > history.planVersion) throw staleCode(shardLabel(context.address));
  const name = nameNow(context.plan, history, step, freedIn);
  const channel = findChannel(context, history, inlet);
  if (channel !== undefined || name === undefined) return channel;
  throw nameIsGone(context.plan, "are shuffled records for step", name);
}

function shuffleGap({ address }: ShardContext, missing: string): OnceflowError {
  return new OnceflowError(
    "SHUFFLE_GAP",
    `${shardLabel(address)}: ${missing} are missing from the shuffle hub. Run \`onceflow reset\` to ` +
      "compute everything again, or `onceflow skip` to go on without their records.",
  );
}
