import { OnceflowError, Refusal } from "../errors.js";
import { checksumOf, damaged, startsWithFrame } from "../log/frame.js";
import { type Manifest, stageIn } from "../log/manifest.js";
import { shardLabel } from "../log/paths.js";
import type { SequenceRange } from "../log/records.js";
import type { Evaluation } from "../operators/evaluation.js";
import { combineProgress, type Flow, type Progress } from "../operators/flow.js";
import type { Item } from "../operators/item.js";
import type { StepState } from "../operators/step-state.js";
import type { Channel } from "../pipeline/plan.js";
import type { HubEvent } from "../ports/hub.js";
import { asBuffer } from "../values/storable.js";
import { type Chunk, decodeChunk, type Inlet } from "./chunk.js";
import { decodeRecords } from "./chunk-records.js";
import type { ShardContext } from "./context.js";
import { currentNameOf, nameIsGone } from "./outline.js";

/** What a receiver remembers of one sender. */
interface Heard {
  chunks: number;
  /** Of the last chunk. */
  checksum: number;
  /** Set after an accepted loss, which may have taken some of this sender's chunks. */
  mayJump: boolean;
  /** By channel. */
  readonly progress: Map<string, Progress>;
}

export interface ShuffleBatch {
  readonly events: readonly HubEvent[];
  /** Events before these that expired unread. */
  readonly lost: SequenceRange | undefined;
  readonly acceptsLoss: boolean;
}

/** A sender that has not been heard from holds every window open. */
const UNHEARD: Progress = { watermarkMs: -Infinity, idleSinceMs: undefined };

const idOf = ([step, port]: Inlet): string => `${port}:${step}`;

/** One channel's records and watermarks, as a batch is read. */
class Lane {
  readonly items: Item[] = [];
  readonly watermarks: number[] = [];
  combined: Progress;
  readonly #id: string;
  readonly #senders: Heard[];

  constructor({ step, port }: Channel, senders: Heard[]) {
    this.#id = idOf([step.name, port]);
    this.#senders = senders;
    this.combined = this.#combine();
  }

  /** A record shows that its sender is not idle, and never takes a watermark back. */
  hearRecord(sender: Heard, progressMs: number): void {
    const { watermarkMs, idleSinceMs } = this.#progressOf(sender);
    if (progressMs <= watermarkMs && idleSinceMs === undefined) return;
    this.hear(sender, { watermarkMs: Math.max(progressMs, watermarkMs), idleSinceMs: undefined });
  }

  hear(sender: Heard, progress: Progress): void {
    sender.progress.set(this.#id, progress);
    this.combined = this.#combine();
  }

  #progressOf(sender: Heard): Progress {
    return sender.progress.get(this.#id) ?? UNHEARD;
  }

  #combine(): Progress {
    return combineProgress(this.#senders.map((sender) => this.#progressOf(sender)));
  }
}

/** Takes each sender's chunks once and in order, and gives each channel's records. */
export function readChunks(
  context: ShardContext,
  manifest: Manifest,
  state: StepState,
  batch: ShuffleBatch,
  evaluation: Evaluation,
): Map<Channel, Flow> {
  const heardFrom = (stage: string, partition: string): Heard => {
    const cell = state.cell<Heard>(stage, partition);
    cell.set(cell.value ?? { chunks: 0, checksum: 0, mayJump: false, progress: new Map() });
    return cell.value as Heard;
  };
  const lanes = new Map<Channel, Lane>();
  for (const channel of context.stage.incoming) {
    const senders = channel.fromStages.flatMap((stage) =>
      stageIn(manifest, stage).partitions.map((partition) => heardFrom(stage, partition)),
    );
    if (batch.lost) for (const sender of senders) sender.mayJump = true;
    lanes.set(channel, new Lane(channel, senders));
  }
  const lanesFor = (inlet: Inlet): Lane[] => {
    const channel = channelOf(context, inlet);
    return channel ? [lanes.get(channel) as Lane] : [];
  };
  const allLanes = [...lanes.values()];
  let slots = 0;
  const startSlot = (): number => {
    for (const lane of allLanes) lane.watermarks.push(lane.combined.watermarkMs);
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
    const sender = heardFrom(chunk.from.stage, chunk.from.partition);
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
        own.progressMs = lane.combined.watermarkMs;
        lane.items.push(own);
      }
    }
    for (const [inlet, watermarkMs, idleSinceMs] of chunk.marks) {
      // Timers must meet the sender's last watermark before the end of its input.
      if (watermarkMs === Infinity) startSlot();
      const channel = findChannel(context, inlet);
      const progress = { watermarkMs, idleSinceMs: idleSinceMs ?? undefined };
      if (channel) lanes.get(channel)?.hear(sender, progress);
      // Newer code may have this step, and an idle sender does not repeat itself.
      else sender.progress.set(idOf(inlet), progress);
    }
  }
  startSlot();

  return new Map(
    [...lanes].map(([channel, { items, watermarks, combined }]) => [
      channel,
      { items, watermarks: new Float64Array(watermarks), idleSinceMs: combined.idleSinceMs },
    ]),
  );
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

function findChannel({ plan, stage }: ShardContext, [step, port]: Inlet): Channel | undefined {
  const name = currentNameOf(plan, step);
  return stage.incoming.find((channel) => channel.step.name === name && channel.port === port);
}

/** Undefined if the user has discarded the step. Records for any other unknown step must wait. */
function channelOf(context: ShardContext, inlet: Inlet): Channel | undefined {
  const channel = findChannel(context, inlet);
  if (channel !== undefined || currentNameOf(context.plan, inlet[0]) === undefined) return channel;
  throw nameIsGone(context.plan, "are shuffled records for step", inlet[0]);
}

function shuffleGap({ address }: ShardContext, missing: string): OnceflowError {
  return new OnceflowError(
    "SHUFFLE_GAP",
    `${shardLabel(address)}: ${missing} are missing from the shuffle hub. Run \`onceflow reset\` to ` +
      "compute everything again, or `onceflow skip` to go on without their records.",
  );
}
