import {
  anyLaterTime,
  behindWatermark,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import { parseTimedKeys, type Timed, timedKey, Timelines } from "../runtime/timelines.js";

const BUCKET = "";

/** Remembers the time and key of each event that it kept, until no repeat of it can be on time. */
export function dedupe(withinMs: number): StepDefinition {
  return {
    layout: "dedupe",
    columns: [],
    canRefuseLate: true,
    holdBackMs: 0,
    nextDueAfter: anyLaterTime,
    create: (context) => createDedupe(context, withinMs),
    migrateCell: (old) => old.value,
  };
}

function createDedupe(context: StepContext, withinMs: number): Operator {
  const { state } = context;
  const kept = new Timelines<Timed>(({ timeMs }) => timeMs + withinMs + 1);
  for (const { keyId, timeMs } of parseTimedKeys(state.keys(BUCKET)))
    kept.insert(keyId, { timeMs });
  const forget = (keyId: string, { timeMs }: Timed): void =>
    state.cell(BUCKET, timedKey(timeMs, keyId)).set(undefined);

  return {
    onItem(item) {
      const { keyId, timeMs } = item;
      const watermarkMs = context.watermarkFor(item);
      if (timeMs < watermarkMs) return context.late(item, behindWatermark(item, watermarkMs));
      if (kept.between(keyId, timeMs - withinMs, timeMs + withinMs).length > 0) return;
      kept.insert(keyId, { timeMs });
      state.cell(BUCKET, timedKey(timeMs, keyId)).set(1);
      context.pass(item);
    },
    onWatermark: (watermarkMs) =>
      void kept.expire(watermarkMs, forget, () => context.mayFire(context.outputWatermarkMs)),
  };
}
