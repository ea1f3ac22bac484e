import { withTimeLimit } from "../../async/time-limit.js";
import type { EventMetadata } from "../../values/metadata.js";
import { shardOrigin, uidMinter } from "../runtime/evaluation.js";
import { finalWatermarkOf, withItems } from "../runtime/flow.js";
import { Item, metadataOf } from "../runtime/item.js";
import { rowsOf, throwIfOutage, type Transform } from "./transform.js";

export interface MappedBatch {
  readonly batchId: number;
  readonly partition: string;
  /** One for each event, in the same order. */
  readonly metadata: readonly EventMetadata[];
  /** Aborted when the call has taken longer than `callbackTimeout`. */
  readonly signal: AbortSignal;
}

export function mapBatch(callback: (events: unknown[], batch: MappedBatch) => unknown): Transform {
  return async (input, step, evaluation) => {
    const { items } = input;
    if (items.length === 0) return input;
    const { batchId, partition } = evaluation.batch;
    let values: unknown[];
    try {
      const events = items.map((item) => item.value);
      const metadata = items.map(metadataOf);
      const { services, callbackTimeoutMs } = evaluation;
      const result = await withTimeLimit(services.clock, callbackTimeoutMs, "the call", (signal) =>
        callback(events, { batchId, partition, metadata, signal }),
      );
      values = rowsOf(result);
    } catch (error) {
      // No one event is to blame, so even a synchronous throw counts as an outage.
      throwIfOutage(error, step, evaluation, items.length === 1 ? items[0]?.uid : undefined);
      for (const item of items) evaluation.refuse(step, item, error);
      return withItems(input, []);
    }

    for (const value of values) evaluation.gauge.add(value);

    // Results come in any order, so the watermark waits until all of them have passed.
    const startMs = input.watermarks[0] as number;
    const watermarks = new Float64Array(input.watermarks.length).fill(startMs);
    watermarks[watermarks.length - 1] = finalWatermarkOf(input);

    const byObject = new Map(items.map((item) => [item.value, item]));
    const latestMs = items.reduce((ms, item) => Math.max(ms, item.timeMs), -Infinity);
    const unmatched = { timeMs: latestMs, origin: shardOrigin(evaluation), watermarkMs: startMs };
    const nextUid = uidMinter(step, evaluation);
    const output = values.map((value, index) => {
      const same = typeof value === "object" && value !== null ? byObject.get(value) : undefined;
      const inPlace = values.length === items.length ? items[index] : undefined;
      const { timeMs, origin, watermarkMs } = same ?? inPlace ?? unmatched;
      const item = new Item(value, nextUid(), timeMs, origin, watermarkMs, startMs, 0);
      item.finerNs = (same ?? inPlace)?.finerNs ?? 0;
      item.isDeleteEvent = same?.isDeleteEvent ?? false;
      return item;
    });
    return { items: output, watermarks, idleSinceMs: input.idleSinceMs };
  };
}
