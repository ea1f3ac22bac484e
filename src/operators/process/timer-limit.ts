import { Refusal } from "../../errors.js";
import type { KeyTimers } from "./key-timers.js";

const MAX_TIMERS_PER_KEY = 1000;

/** Where one call of a handler stands in event time. */
export interface CallTime {
  /** Of the event or timer that it handles. */
  readonly timeMs: number;
  /** The step has had every on-time event before this, and has fired every timer due before it. */
  readonly reachedMs: number;
}

/**
 * Refuses a call that would add `growth` timers to a key that has too many at once in event time.
 *
 * How many the key holds says little: those set beyond the watermark may wait only for a slower
 * partition, whose events will clear them or let them fire. So they count once the watermark has
 * reached the time at which they were set. Until then they count only among those set at that very
 * time, which catches a handler that loops, and a burst that the watermark cannot pass.
 */
export function checkTimerLimit(timers: KeyTimers, growth: number, call: CallTime): void {
  if (growth <= 0 || timers.size + growth <= MAX_TIMERS_PER_KEY) return;
  const reached = timers.tally.setThrough(call.reachedMs);
  const beside = call.timeMs <= call.reachedMs ? reached : timers.tally.setAt(call.timeMs);
  if (reached < MAX_TIMERS_PER_KEY && beside + growth <= MAX_TIMERS_PER_KEY) return;
  throw new Refusal(
    "TOO_LARGE",
    `a key can have at most ${MAX_TIMERS_PER_KEY} timers at once. Clear those that are not ` +
      "needed, or let events share one by giving it the same name",
  );
}
