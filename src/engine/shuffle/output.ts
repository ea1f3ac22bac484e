import { Refusal } from "../../errors.js";
import { type Feature, type Manifest, stageIn } from "../../log/manifest.js";
import type { Batch, Head } from "../../log/records.js";
import type { Evaluation } from "../../operators/runtime/evaluation.js";
import { finalWatermarkOf, type Flow } from "../../operators/runtime/flow.js";
import { RowScale } from "../../operators/runtime/gauge.js";
import type { StepState } from "../../operators/runtime/step-state.js";
import type { Node } from "../../pipeline/nodes.js";
import type { Channel } from "../../pipeline/plan.js";
import { type TimePaths, timePathsOf } from "../../pipeline/time-paths.js";
import { destinationOf, encodeChunk, type Inlet, type Mark } from "./chunk.js";
import {
  compressRecords,
  NO_RECORDS,
  encodeRecords,
  haveDetails,
  MAX_RECORDS_BYTES,
  Routed,
  USUAL_CHUNK_BYTES,
} from "./chunk-records.js";
import type { ShardContext } from "../context.js";
import { freedIn } from "../deploy/former-names.js";
import { SentTally } from "../time/sent-tally.js";

/** Up to this many pairs of sender and destination, sending a watermark alone costs little. */
const FEW_PAIRS = 16;

/** Keeps a chunk well within one batch of its receiver, however well its records compress. */
const MAX_PORTION_BYTES = 4 * 1024 * 1024;

/** What a sender remembers of one destination. */
interface Told {
  readonly chunks: number;
  readonly atMs: number;
  /** The watermark of each channel that it was last sent, with commas between as in format 1. */
  readonly watermarks: string;
}

export interface Departure {
  readonly manifest: Manifest;
  /** The head before the batch. */
  readonly head: Head;
  readonly flows: ReadonlyMap<Node, Flow>;
  /** How many records the batch read. */
  readonly records: number;
}

export interface ShuffleOutput {
  readonly chunks: Batch["chunks"];
  readonly tally: SentTally;
  readonly features: readonly Feature[];
}

/** Packs the records that leave a stage into numbered chunks, for each destination. */
export function packChunks(
  context: ShardContext,
  state: StepState,
  { manifest, head, flows, records: recordsRead }: Departure,
  evaluation: Evaluation,
): ShuffleOutput {
  const { stage, address, plan } = context;
  const { tickIntervalMs, shuffle } = plan.settings;
  const paths = timePathsOf(plan);
  const portionBytes = Math.min(plan.settings.maxStepBytes / 4, MAX_PORTION_BYTES);
  const nowMs = evaluation.batch.batchTimeMs;
  const chunks: Batch["chunks"][number][] = [];
  const features: Feature[] = [];
  const tally = new SentTally(paths.outgoing(stage), head);
  const inletOf = ({ step, port }: Channel): Inlet => {
    const version = freedIn({ manifest, planVersion: head.planVersion }, step.name);
    return version === undefined ? [step.name, port] : [step.name, port, version];
  };

  for (const toStage of new Set(stage.outgoing.map((channel) => channel.toStage))) {
    const channels = stage.outgoing.filter((channel) => channel.toStage === toStage);
    const { partitions } = stageIn(manifest, toStage);
    const { routes, byDestination } = route(channels, flows, partitions.length);
    const marks = channels.flatMap((c) => marksOf(inletOf(c), flows.get(c.from) as Flow));
    const watermarks = channels.map(({ from }) => finalWatermarkOf(flows.get(from) as Flow));
    const senders = stageIn(manifest, stage.name).partitions.length;
    const isCheap = recordsRead >= partitions.length || senders * partitions.length <= FEW_PAIRS;
    const inlets = routes.map((onRoute) => onRoute.map(inletOf));
    const hasDetails = byDestination.some(haveDetails);
    if (hasDetails) features.push("details in chunks");
    const chunkOf = (number: number, isLast: boolean, records: Uint8Array): Buffer =>
      encodeChunk({
        from: address,
        senders,
        number,
        routes: inlets,
        marks: isLast ? marks : [],
        records,
        hasDetails,
      });
    const roomBytes = shuffle.maxChunkBytes - chunkOf(1e15, true, NONE).length;

    partitions.forEach((partition, destination) => {
      const cell = state.cell<Told>(toStage, partition);
      const told = cell.value;
      const sent = told?.chunks ?? 0;
      const records = byDestination[destination] ?? [];
      const parts = inPortions(records, portionBytes).flatMap((portion) =>
        compressToFit(portion, inlets, roomBytes, evaluation),
      );
      const toldMs = told?.watermarks.split(",").map(Number) ?? [];
      const passes = channels.map((c, i) => passesDue(paths, c, toldMs[i], watermarks[i]));
      // A watermark that is not sent alone is read from the log, within a tick, by those who need it.
      const isRested = told === undefined || Math.abs(nowMs - told.atMs) >= tickIntervalMs;
      const isEnd = passes.some((isPassed, i) => isPassed && watermarks[i] === Infinity);
      if (parts.length === 0 && (isEnd || (isCheap && isRested && passes.includes(true)))) {
        parts.push({ compressed: NO_RECORDS, bytes: 0 });
      }

      tally.add(channels, {
        destination,
        chunksBefore: sent,
        chunks: parts.length,
        records: records.length,
        bytes: parts.reduce((sum, part) => sum + part.bytes, 0),
        endsInput: isEnd,
        recordsOf: (channel) =>
          countOn(
            routes.findIndex((r) => r.includes(channel)),
            records,
          ),
      });
      if (parts.length === 0) return;

      const bodies = parts.map(({ compressed }, index) =>
        chunkOf(sent + index + 1, index === parts.length - 1, compressed),
      );
      chunks.push({ to: { stage: toStage, partition }, bodies });
      cell.set({ chunks: sent + parts.length, atMs: nowMs, watermarks: watermarks.join() });
    });
  }
  return { chunks, tally, features };
}

/** Whether a watermark has passed something that can be due beyond the channel. */
function passesDue(
  paths: TimePaths,
  { step }: Channel,
  fromMs = -Infinity,
  toMs = -Infinity,
): boolean {
  const dueMs = paths.nextDueAfter(step, fromMs);
  return dueMs !== Infinity && toMs >= dueMs;
}

function countOn(route: number, records: readonly Routed[]): number {
  return records.reduce((sum, record) => sum + Number(record.route === route), 0);
}

const NONE = Buffer.alloc(0);

/** Before the end of the input comes the last watermark, which may not have been sent yet. */
function marksOf(inlet: Inlet, flow: Flow): Mark[] {
  const mark: Mark = [inlet, finalWatermarkOf(flow)];
  const lastMs = mark[1] === Infinity ? flow.watermarks.findLast(Number.isFinite) : undefined;
  return lastMs === undefined ? [mark] : [[inlet, lastMs], mark];
}

/** A stream that feeds several steps in one stage crosses once, on a route to them all. */
function route(
  channels: readonly Channel[],
  flows: ReadonlyMap<Node, Flow>,
  destinations: number,
): { routes: Channel[][]; byDestination: Routed[][] } {
  const byDestination = Array.from({ length: destinations }, (): Routed[] => []);
  const routes = [...new Set(channels.map((channel) => channel.from))].map((from, route) => {
    for (const item of (flows.get(from) as Flow).items) {
      byDestination[destinationOf(item.keyId as string, destinations)]?.push(
        new Routed(route, item),
      );
    }
    return channels.filter((channel) => channel.from === from);
  });
  if (routes.length > 1) {
    for (const records of byDestination) records.sort((a, b) => a.item.slot - b.item.slot);
  }
  return { routes, byDestination };
}

/** Splits by estimated size before anything is encoded, since all at once may be too long a text. */
function inPortions(records: readonly Routed[], maxBytes: number): Routed[][] {
  const portions: Routed[][] = [];
  const scale = new RowScale();
  let bytes = Infinity;
  for (const record of records) {
    if (bytes >= maxBytes) {
      portions.push([]);
      bytes = 0;
    }
    portions[portions.length - 1]?.push(record);
    bytes += scale.weigh(record.item.value);
  }
  return portions;
}

/** One chunk's records, and their size before they were compressed. */
interface Part {
  readonly compressed: Buffer;
  readonly bytes: number;
}

/** Divides the records until each part fits in a chunk. One that cannot fit alone is refused. */
function compressToFit(
  records: readonly Routed[],
  routes: readonly Inlet[][],
  roomBytes: number,
  evaluation: Evaluation,
): Part[] {
  const [first] = records;
  if (first === undefined) return [];
  const steps = [...new Set(routes.flat().map(([step]) => `"${step}"`))].join(", ");
  const what = `a record on its way through the shuffle to step ${steps}`;
  const encoded = encodeRecords(records, evaluation.batch, what);
  const compressed = encoded.length <= MAX_RECORDS_BYTES ? compressRecords(encoded) : undefined;
  // Large records that are alike cost little more together than one of them does alone.
  const isUnusual = compressed && compressed.length > USUAL_CHUNK_BYTES;
  const alone = isUnusual ? compressRecords(encodeRecords([first], evaluation.batch, what)) : NONE;
  const limitBytes = Math.min(roomBytes, USUAL_CHUNK_BYTES + alone.length);
  if (compressed && compressed.length <= limitBytes) return [{ compressed, bytes: encoded.length }];

  if (records.length === 1) {
    const problem = `even compressed, the record does not fit in a shuffle chunk's ${roomBytes} bytes`;
    const step = routes[first.route]?.[0]?.[0] as string;
    evaluation.refuse(step, first.item, new Refusal("TOO_LARGE", `${problem}. Trim it with map`));
    const deletion = first.item.asDelete();
    return deletion
      ? compressToFit([new Routed(first.route, deletion)], routes, roomBytes, evaluation)
      : [];
  }
  const excess = compressed ? compressed.length / limitBytes : encoded.length / MAX_RECORDS_BYTES;
  const size = Math.ceil(records.length / Math.ceil(excess * 1.1));
  return Array.from({ length: Math.ceil(records.length / size) }, (_, part) =>
    compressToFit(records.slice(part * size, (part + 1) * size), routes, roomBytes, evaluation),
  ).flat();
}
