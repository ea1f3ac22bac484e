import { Refusal } from "../errors.js";
import { type Manifest, stageIn } from "../log/manifest.js";
import type { Batch } from "../log/records.js";
import type { Evaluation } from "../operators/evaluation.js";
import { finalWatermarkOf, type Flow } from "../operators/flow.js";
import type { StepState } from "../operators/step-state.js";
import type { Node } from "../pipeline/nodes.js";
import type { Channel } from "../pipeline/plan.js";
import { destinationOf, encodeChunk, type Inlet, type Mark } from "./chunk.js";
import {
  compressRecords,
  NO_RECORDS,
  encodeRecords,
  MAX_RECORDS_BYTES,
  Routed,
} from "./chunk-records.js";
import type { ShardContext } from "./context.js";

/** What a sender remembers of one destination. */
interface Told {
  readonly chunks: number;
  readonly atMs: number;
  /** The marks that it was last sent, in a form to compare. */
  readonly watermarks: string;
  readonly status: string;
}

export interface ShuffleOutput {
  readonly chunks: Batch["chunks"];
  /** When a destination that got no chunk must hear of the new watermark. */
  readonly dueAtMs: number;
}

/** Packs the records that leave a stage into numbered chunks, for each destination. */
export function packChunks(
  context: ShardContext,
  manifest: Manifest,
  state: StepState,
  flows: ReadonlyMap<Node, Flow>,
  evaluation: Evaluation,
): ShuffleOutput {
  const { stage, address, plan } = context;
  const { tickIntervalMs, shuffle } = plan.settings;
  const nowMs = evaluation.batch.batchTimeMs;
  const chunks: Batch["chunks"][number][] = [];
  let dueAtMs = Infinity;

  for (const toStage of new Set(stage.outgoing.map((channel) => channel.toStage))) {
    const channels = stage.outgoing.filter((channel) => channel.toStage === toStage);
    const { partitions } = stageIn(manifest, toStage);
    const { routes, byDestination } = route(channels, flows, partitions.length);
    const marks = channels.flatMap((channel) => marksOf(channel, flows.get(channel.from) as Flow));
    const watermarks = marks.map(([, watermarkMs]) => watermarkMs).join();
    const status = marks
      .map(([inlet, ms, idleSinceMs]) => [inlet, ms === Infinity, idleSinceMs])
      .join();
    const senders = stageIn(manifest, stage.name).partitions.length;
    const chunkOf = (number: number, isLast: boolean, records: Uint8Array): Buffer =>
      encodeChunk({ from: address, senders, number, routes, marks: isLast ? marks : [], records });
    const roomBytes = shuffle.maxChunkBytes - chunkOf(1e15, true, NONE).length;

    partitions.forEach((partition, destination) => {
      const cell = state.cell<Told>(toStage, partition);
      const told = cell.value;
      const parts = compressToFit(byDestination[destination] ?? [], routes, roomBytes, evaluation);
      if (parts.length === 0) {
        // A watermark alone can wait for a tick, or every event would cost a send per destination.
        const isOnlyWatermark = told?.status === status;
        if (isOnlyWatermark && told.watermarks === watermarks) return;
        if (isOnlyWatermark && Math.abs(nowMs - told.atMs) < tickIntervalMs) {
          dueAtMs = Math.min(dueAtMs, told.atMs + tickIntervalMs);
          return;
        }
        parts.push(NO_RECORDS);
      }
      const sent = told?.chunks ?? 0;
      const bodies = parts.map((records, index) =>
        chunkOf(sent + index + 1, index === parts.length - 1, records),
      );
      chunks.push({ to: { stage: toStage, partition }, bodies });
      cell.set({ chunks: sent + parts.length, atMs: nowMs, watermarks, status });
    });
  }
  return { chunks, dueAtMs };
}

const NONE = Buffer.alloc(0);

function inletOf({ step, port }: Channel): Inlet {
  return [step.name, port];
}

/** Before the end of the input comes the last watermark, which may not have been sent yet. */
function marksOf(channel: Channel, flow: Flow): Mark[] {
  const mark: Mark = [inletOf(channel), finalWatermarkOf(flow), flow.idleSinceMs ?? null];
  const lastMs = mark[1] === Infinity ? flow.watermarks.findLast(Number.isFinite) : undefined;
  return lastMs === undefined ? [mark] : [[inletOf(channel), lastMs, null], mark];
}

/** A stream that feeds several steps in one stage crosses once, on a route to them all. */
function route(
  channels: readonly Channel[],
  flows: ReadonlyMap<Node, Flow>,
  destinations: number,
): { routes: Inlet[][]; byDestination: Routed[][] } {
  const byDestination = Array.from({ length: destinations }, (): Routed[] => []);
  const routes = [...new Set(channels.map((channel) => channel.from))].map((from, route) => {
    for (const item of (flows.get(from) as Flow).items) {
      byDestination[destinationOf(item.keyId as string, destinations)]?.push(
        new Routed(route, item),
      );
    }
    return channels.filter((channel) => channel.from === from).map(inletOf);
  });
  if (routes.length > 1) {
    for (const records of byDestination) records.sort((a, b) => a.item.slot - b.item.slot);
  }
  return { routes, byDestination };
}

/** Divides the records until each part fits in a chunk. One that cannot fit alone is refused. */
function compressToFit(
  records: readonly Routed[],
  routes: readonly Inlet[][],
  roomBytes: number,
  evaluation: Evaluation,
): Buffer[] {
  const [first] = records;
  if (first === undefined) return [];
  const steps = [...new Set(routes.flat().map(([step]) => `"${step}"`))].join(", ");
  const what = `a record on its way through the shuffle to step ${steps}`;
  const encoded = encodeRecords(records, evaluation.batch, what);
  const compressed = encoded.length <= MAX_RECORDS_BYTES ? compressRecords(encoded) : undefined;
  if (compressed && compressed.length <= roomBytes) return [compressed];

  if (records.length === 1) {
    const problem = `even compressed, the record does not fit in a shuffle chunk's ${roomBytes} bytes`;
    const step = routes[first.route]?.[0]?.[0] as string;
    evaluation.refuse(step, first.item, new Refusal("TOO_LARGE", `${problem}. Trim it with map`));
    return [];
  }
  const excess = compressed ? compressed.length / roomBytes : encoded.length / MAX_RECORDS_BYTES;
  const size = Math.ceil(records.length / Math.ceil(excess * 1.1));
  return Array.from({ length: Math.ceil(records.length / size) }, (_, part) =>
    compressToFit(records.slice(part * size, (part + 1) * size), routes, roomBytes, evaluation),
  ).flat();
}
