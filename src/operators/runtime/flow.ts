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
  /** Set if its hubs have given their word that it is silent. Idle time counts from this moment. */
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

/** The watermark, with the time that its input has been seen to be idle added. */
export function idleReachOf(
  watermarkMs: number,
  idleSinceMs = Infinity,
  seenUntilMs = -Infinity,
): number {
  return watermarkMs + Math.max(0, seenUntilMs - idleSinceMs);
}

/** The same flow, for a step that is not to wait for it below this watermark once its records end. */
export function atLeast(flow: Flow, watermarkMs: number): Flow {
  const lastSlot = flow.items.at(-1)?.slot ?? -1;
  const watermarks = flow.watermarks.map((ms, slot) =>
    slot > lastSlot ? Math.max(ms, watermarkMs) : ms,
  );
  return { ...flow, watermarks };
}

/**
 * The watermarks of a step with several inputs, as a flow with no records: the least in each slot.
 * If all are idle, the batch ends at the greatest.
 */
export function combineFlows(flows: readonly Flow[]): Flow {
  const first = flows[0] as Flow;
  if (flows.every((flow) => flow.watermarks === first.watermarks)) return withItems(first, []);

  const watermarks = new Float64Array(first.watermarks.length).fill(Infinity);
  for (const flow of flows) {
    flow.watermarks.forEach((ms, slot) => {
      watermarks[slot] = Math.min(watermarks[slot] as number, ms);
    });
  }
  const idleSince = flows.map(({ idleSinceMs }) => idleSinceMs).filter((ms) => ms !== undefined);
  if (idleSince.length < flows.length) return { items: [], watermarks, idleSinceMs: undefined };
  watermarks[watermarks.length - 1] = Math.max(...flows.map(finalWatermarkOf));
  return { items: [], watermarks, idleSinceMs: Math.max(...idleSince) };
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
