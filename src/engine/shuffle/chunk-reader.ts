import { OnceflowError, Refusal } from "../../errors.js";
import { checksumOf, damaged, startsWithFrame } from "../../log/frame.js";
import { type Manifest, stageIn } from "../../log/manifest.js";
import { shardLabel } from "../../log/paths.js";
import type { SequenceRange } from "../../log/records.js";
import type { ShardState } from "../../log/shard-state.js";
import type { StepChanges } from "../../log/step-data.js";
import type { Evaluation, InputPlace } from "../../operators/runtime/evaluation.js";
import type { Item } from "../../operators/runtime/item.js";
import type { StepState } from "../../operators/runtime/step-state.js";
import type { Channel } from "../../pipeline/plan.js";
import type { HubEvent } from "../../ports/hub.js";
import { asBuffer, decodeValue } from "../../values/storable.js";
import type { Taken } from "../batch/bounds.js";
import { engineState } from "../batch/engine-steps.js";
import { type ShardContext, stageNamed } from "../context.js";
import { staleCode } from "../deploy/deployment.js";
import { type NameHistory, nameNow } from "../deploy/former-names.js";
import { nameIsGone } from "../deploy/outline.js";
import type { BatchNews } from "../time/weigh-news.js";
import { type Chunk, decodeChunk, type Inlet } from "./chunk.js";
import { decodeRecords } from "./chunk-records.js";
import type { Heard, Lane } from "./lane.js";

/** For the last chunk taken from a sender, while the next is only begun. */
const NO_CHECKSUM = -1;

export interface ShuffleBatch {
  /** Of the code that reads them. */
  readonly planVersion: number;
  readonly events: readonly HubEvent[];
  /** Events before these that expired unread. */
  readonly lost: SequenceRange | undefined;
  readonly acceptsLoss: boolean;
  readonly news?: BatchNews | undefined;
  /** The batch ends at this many, even within a chunk. */
  readonly maxRecords: number;
}

/** How far into a chunk a batch came, if it did not finish it. */
interface Cursor {
  readonly sequenceNumber: number;
  readonly records: number;
}

export type Reading = Pick<Evaluation, "refuse" | "gauge" | "setAside">;

/** How many records of this event earlier batches have taken. */
export function recordsTakenOf(state: StepState, sequenceNumber: number): number {
  const cursor = state.peek<Cursor>("", "cursor");
  return cursor?.sequenceNumber === sequenceNumber ? cursor.records : 0;
}

/** Whether committed batches have taken all of a shard's input up to and including this place. */
export function isPast(state: ShardState, { sequenceNumber, record }: InputPlace): boolean {
  if (state.head.evaluatedThrough >= sequenceNumber) return true;
  return recordsTakenOf(engineState(state, "$input"), sequenceNumber) > (record ?? Infinity);
}

/** The sequence number of the chunk within which the batch with these changes ended, if it did. */
export function chunkBegunBy(changes: readonly StepChanges[]): number | undefined {
  const { buckets = [] } = changes.find(({ step }) => step === "$input") ?? {};
  const [, cells = []] = buckets.find(([bucket]) => bucket === "") ?? [];
  const stored = cells.find((_, index) => index % 2 === 1 && cells[index - 1] === "cursor");
  return stored ? (decodeValue(stored) as Cursor).sequenceNumber : undefined;
}

export function heardFrom(state: StepState, stage: string, partition: string): Heard {
  const cell = state.cell<Heard>(stage, partition);
  cell.set(cell.value ?? { chunks: 0, checksum: 0, mayJump: false, progress: new Map() });
  return cell.value as Heard;
}

/** Puts chunks' records in their lanes, a slot for each, until the batch is full. */
export class ChunkReader {
  readonly #allLanes: readonly Lane[];
  readonly #history: NameHistory;
  #slots = 0;
  #records = 0;
  #lastRecordSlot = 0;

  constructor(
    private readonly context: ShardContext,
    private readonly manifest: Manifest,
    private readonly state: StepState,
    private readonly lanes: ReadonlyMap<Channel, Lane>,
    private readonly batch: ShuffleBatch,
    private readonly evaluation: Reading,
  ) {
    this.#allLanes = [...lanes.values()];
    this.#history = { manifest, planVersion: batch.planVersion };
  }

  read(): Taken {
    let events = 0;
    let hasBegunNext = false;
    this.#startSlot();
    for (const event of this.batch.events) {
      if (this.#isFull) break;
      const stoppedAt = this.#readEvent(event);
      hasBegunNext = stoppedAt !== undefined && stoppedAt > 0;
      const cursor = { sequenceNumber: event.sequenceNumber, records: stoppedAt as number };
      this.state.cell<Cursor>("", "cursor").set(hasBegunNext ? cursor : undefined);
      if (stoppedAt !== undefined) break;
      events++;
    }
    this.#startSlot();
    return { events, hasBegunNext, records: this.#records, lastSlot: this.#lastRecordSlot };
  }

  /** Chunks are taken whole where they can be. Half the allowance leaves their records room to grow. */
  get #isFull(): boolean {
    const { gauge } = this.evaluation;
    const maxRecords = Math.min(this.batch.maxRecords, this.context.plan.settings.maxBatchEvents);
    return (
      this.#records > 0 && (this.#records >= maxRecords || 2 * gauge.bytes >= gauge.allowance.bytes)
    );
  }

  /** Gives the place of the first record that it left, if it left any. */
  #readEvent(event: HubEvent): number | undefined {
    const { context, manifest } = this;
    const where = `event ${event.sequenceNumber} of ${shardLabel(context.address)}`;
    const origin = { source: context.stage.hub, partition: context.address.partition, event };
    const refuse = (refusal: Refusal): undefined =>
      void this.evaluation.refuse(context.stage.name, { origin }, refusal);
    const chunk = startsWithFrame(event.body) ? decodeChunk(event.body, where) : undefined;
    if (chunk?.from.pipeline !== context.plan.name) {
      return refuse(
        new Refusal("UNDECODABLE", "only this pipeline's own chunks belong in its shuffle hub"),
      );
    }
    if (!isCurrent(chunk, manifest, where)) return undefined;
    const sender = heardFrom(this.state, chunk.from.stage, chunk.from.partition);
    const checksum = checksumOf(asBuffer(event.body));
    if (chunk.number === sender.chunks && ![checksum, NO_CHECKSUM].includes(sender.checksum)) {
      throw damaged(
        `the log of ${shardLabel(chunk.from)}`,
        "has gone back, and reuses chunk numbers",
      );
    }
    if (chunk.number <= sender.chunks) return undefined;
    if (chunk.number > sender.chunks + 1) {
      const missing = `chunks ${sender.chunks + 1}–${chunk.number - 1} of ${shardLabel(chunk.from)}`;
      if (!sender.mayJump && !this.batch.acceptsLoss) throw shuffleGap(context, missing);
      refuse(new Refusal("DATA_LOSS", `${missing} never arrived`));
    }
    sender.chunks = chunk.number;
    sender.checksum = checksum;
    sender.mayJump = false;

    const from = recordsTakenOf(this.state, event.sequenceNumber);
    const last = this.evaluation.setAside?.last;
    const lastPlace = last?.sequenceNumber === event.sequenceNumber ? last.record : undefined;
    const stoppedAt = this.#readRecords(chunk, sender, [from, lastPlace ?? Infinity], where);
    // A mark that names this chunk must not count until all of its records have passed.
    if (stoppedAt !== undefined) [sender.chunks, sender.checksum] = [chunk.number - 1, NO_CHECKSUM];
    else this.#readMarks(chunk, sender);
    return stoppedAt;
  }

  #readRecords(
    chunk: Chunk,
    sender: Heard,
    [from, through]: readonly [number, number],
    where: string,
  ): number | undefined {
    const { gauge, setAside } = this.evaluation;
    const isFromSource = stageNamed(this.context.plan, chunk.from.stage).kind === "source";
    const routes: Lane[][] = [];
    /** By route: the lanes have heard this much in this chunk. Most records bring no news. */
    const heardMs: number[] = [];
    const records = decodeRecords(chunk.records, chunk.from, where);
    for (let place = from; place < records.length; place++) {
      const { route: index, item } = records[place]!;
      const route = (routes[index] ??= this.#channelsOn(chunk, index).map(
        (c) => this.lanes.get(c) as Lane,
      ));
      // Even a record that is left is heard, so that what is due before it can fire without it.
      if (item.progressMs !== heardMs[index]) {
        heardMs[index] = item.progressMs;
        for (const lane of route) lane.hearRecord(sender, item.progressMs);
      }
      if (this.#records >= this.batch.maxRecords || place > through) return place;
      this.#records++;
      item.slot = this.#lastRecordSlot = this.#startSlot();
      gauge.add(item.value);
      if (item.change && isFromSource)
        item.change = { ...item.change, partition: chunk.from.partition };
      if (!setAside?.includes(item.uid)) {
        handOut(item, route);
        continue;
      }
      for (const { step } of this.#channelsOn(chunk, index)) {
        this.evaluation.refuse(step.name, item, setAside.refusal);
      }
      const deletion = setAside.keepsOldVersion ? undefined : item.asDelete();
      if (deletion) handOut(deletion, route);
    }
    return undefined;
  }

  #readMarks(chunk: Chunk, sender: Heard): void {
    for (const [inlet, watermarkMs] of chunk.marks) {
      // Timers must meet the sender's last watermark before the end of its input.
      if (watermarkMs === Infinity) this.#startSlot();
      const channel = findChannel(this.context, this.#history, inlet);
      if (channel) this.lanes.get(channel)?.hear(sender, watermarkMs);
    }
    for (const lane of this.#allLanes) lane.endChunk(sender);
  }

  #channelsOn({ routes }: Chunk, route: number): Channel[] {
    return (routes[route] ?? []).flatMap(
      (inlet) => channelOf(this.context, this.#history, inlet) ?? [],
    );
  }

  #startSlot(): number {
    for (const lane of this.#allLanes) lane.watermarks.push(lane.watermarkMs);
    return this.#slots++;
  }
}

function handOut(item: Item, route: readonly Lane[]): void {
  for (const lane of route) {
    const own = lane === route[0] ? item : item.with(item.value);
    own.progressMs = lane.watermarkMs;
    lane.items.push(own);
  }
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
