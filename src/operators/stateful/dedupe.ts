import {
  anyLaterTime,
  type CellFormat,
  type KeyedItem,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import { admit } from "./admit.js";
import { type Expired, expiryKey, ExpiryQueue } from "./expiry-queue.js";
import { readFirstFormatKey, timelineKey, timelineRange } from "./timeline.js";
import { Cutoff } from "./cutoff.js";

/** The events that were kept, by time and key. */
const KEPT = "kept";
/** The same, by key and time. */
const BY_KEY = "#by key";

const DEDUPE_CELLS: CellFormat = {
  version: 2,
  convert([, key]) {
    const { keyId, timeMs } = readFirstFormatKey(key);
    return [
      [KEPT, expiryKey(timeMs, keyId), 1],
      [BY_KEY, timelineKey(keyId, timeMs), 1],
    ];
  },
};

/** Remembers the time and key of each event that it kept, until any repeat would be too late. */
export function dedupe(withinMs: number, latenessMs = 0): StepDefinition {
  return {
    layout: "dedupe",
    columns: [],
    canRefuseLate: true,
    hasLateness: latenessMs > 0,
    // A late event goes on as late as it came. Each later step judges it by its own lateness.
    holdBackMs: 0,
    nextDueAfter: anyLaterTime,
    cellFormat: DEDUPE_CELLS,
    create: (context) => createDedupe(context, withinMs, latenessMs),
    migrateCell: (old) => old.value,
  };
}

function createDedupe(context: StepContext, withinMs: number, latenessMs: number): Operator {
  const { state } = context;
  const kept = new ExpiryQueue(state, KEPT, withinMs + latenessMs);
  const cutoff = new Cutoff(state, latenessMs);
  const originalsOf = ({ keyId, timeMs }: KeyedItem) =>
    timelineRange(BY_KEY, keyId, timeMs - withinMs, timeMs + withinMs);

  return {
    *needs(inputs, watermarkMs) {
      yield* cutoff.needs();
      yield* kept.needs(watermarkMs, ({ id, timeMs }: Expired) =>
        timelineRange(BY_KEY, id, timeMs),
      );
      yield* inputs.flat().map(originalsOf);
    },
    onItem(item) {
      const { keyId, timeMs } = item;
      if (!admit(item, cutoff, context) || state.firstKey(originalsOf(item)) !== undefined) return;
      state.cell(BY_KEY, timelineKey(keyId, timeMs)).set(1);
      kept.add(timeMs, keyId);
      context.pass(item);
    },
    onWatermark(watermarkMs) {
      while (kept.hasExpired(watermarkMs) && context.mayFire(context.outputWatermarkMs)) {
        const { id, timeMs } = kept.takeFirst();
        state.cell(BY_KEY, timelineKey(id, timeMs)).set(undefined);
      }
    },
    onBatchEnd: () => cutoff.save(),
  };
}
