import type { Item } from "./item.js";

/**
 * What one step hands to the next during a batch.
 *
 * Each input event of the batch has a slot, counted from 1, and every record stays in the slot of
 * the event that caused it. Steps that merge streams or fire timers go slot by slot, so they see
 * the same order of records and watermarks however the events were cut into batches.
 */
export interface Flow {
  /** In order of slot. */
  readonly items: readonly Item[];
  /** The watermark just before each slot. The last slot holds no records: it ends the batch. */
  readonly watermarks: Float64Array;
  /** Set if the stream is idle: it then holds nobody back, and time counts from this moment. */
  readonly idleSinceMs: number | undefined;
}

export function withItems(flow: Flow, items: readonly Item[]): Flow {
  return { items, watermarks: flow.watermarks, idleSinceMs: flow.idleSinceMs };
}

export function finalWatermarkOf(flow: Flow): number {
  return flow.watermarks[flow.watermarks.length - 1] as number;
}

/** How far one input has come. */
export interface Progress {
  readonly watermarkMs: number;
  readonly idleSinceMs: number | undefined;
}

/** The least of the inputs that are not idle or, if all are, the greatest. */
export function combineProgress(inputs: Iterable<Progress>): Progress {
  let least: number | undefined;
  let greatest = -Infinity;
  let idleSinceMs = -Infinity;
  for (const input of inputs) {
    if (input.idleSinceMs === undefined) least = Math.min(least ?? Infinity, input.watermarkMs);
    else idleSinceMs = Math.max(idleSinceMs, input.idleSinceMs);
    greatest = Math.max(greatest, input.watermarkMs);
  }
  if (least !== undefined) return { watermarkMs: least, idleSinceMs: undefined };
  return { watermarkMs: greatest, idleSinceMs };
}

/** The watermarks of a step with several inputs, as a flow with no records. */
export function combineFlows(flows: readonly Flow[]): Flow {
  const first = flows[0] as Flow;
  if (flows.every((flow) => flow.watermarks === first.watermarks)) return withItems(first, []);

  // An input that ends the batch idle still holds the others back while it has records.
  const holding = flows.filter((flow) => flow.idleSinceMs === undefined || flow.items.length > 0);
  const watermarks = new Float64Array(first.watermarks.length).fill(Infinity);
  for (const flow of holding.length > 0 ? holding : flows) {
    flow.watermarks.forEach((ms, slot) => {
      watermarks[slot] = Math.min(watermarks[slot] as number, ms);
    });
  }
  const { watermarkMs, idleSinceMs } = combineProgress(flows.map(finalProgressOf));
  watermarks[watermarks.length - 1] = watermarkMs;
  return { items: [], watermarks, idleSinceMs };
}

export function finalProgressOf(flow: Flow): Progress {
  return { watermarkMs: finalWatermarkOf(flow), idleSinceMs: flow.idleSinceMs };
}

/** A branch is undefined if its records are in another stage. */
export function union(branches: readonly (Flow | undefined)[]): Flow {
  const combined = combineFlows(branches.filter((flow) => flow !== undefined));
  const items = branches.flatMap(
    (flow, index) => flow?.items.map((item) => item.branch(index, item.value)) ?? [],
  );
  for (const item of items) item.progressMs = combined.watermarks[item.slot] as number;
  return withItems(
    combined,
    items.sort((a, b) => a.slot - b.slot),
  );
}
