import type { ListenerTuning } from "./hub-listener.js";

export const DEFAULT_WORKER_BATCH_EVENTS = 1000;

/** How much of each partition a worker holds. `doctor` works out its memory from this too. */
export function workerReading(
  batchEvents: number,
): Pick<ListenerTuning, "maxBatchEvents" | "prefetchEvents"> {
  return { maxBatchEvents: batchEvents, prefetchEvents: 2 * batchEvents };
}
