import { behindWatermark, type KeyedItem, type StepContext } from "../runtime/operator.js";
import type { Cutoff } from "./cutoff.js";

/**
 * For a step that compares each event with its neighbours in time. False, and the event has been
 * reported late, if some of those may have been forgotten.
 */
export function admit(item: KeyedItem, cutoff: Cutoff, context: StepContext): boolean {
  const watermarkMs = context.watermarkFor(item);
  if (item.timeMs >= cutoff.at(watermarkMs)) return true;
  context.late(item, behindWatermark(item, watermarkMs) + cutoff.explain(watermarkMs));
  return false;
}
