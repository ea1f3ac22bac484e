// At the end of the input every timer is due, so one that sets itself again would never stop.
import type { StoredTimer } from "./key-timers.js";

/** How many more timers can come of one that is due after its key's latest event. */
const MAX_DESCENDANTS = 32;

/**
 * Which of the timers that `firing` has set are still to fire. It depends only on the key, so not
 * on where batches end.
 */
export function timersAtEnd(
  firing: StoredTimer,
  set: readonly StoredTimer[],
  latestEventMs: number,
): StoredTimer[] {
  const timed = set.filter(([, , kind]) => kind === "event-time");
  // Only the watermark's delay kept this one from firing before the end.
  if (firing[2] === "event-time" && firing[1] <= latestEventMs) return timed;
  const [earlierNames, allowance] = firing[4] ?? [[], MAX_DESCENDANTS];
  const names = [...earlierNames, firing[0]];
  const kept = timed.filter(([name]) => !names.includes(name)).slice(0, allowance);
  const share = Math.floor((allowance - kept.length) / kept.length);
  return kept.map(([name, timeMs, kind, setAtMs]) => [name, timeMs, kind, setAtMs, [names, share]]);
}

export function unfiredNotice([name]: StoredTimer): string {
  return (
    `the input has ended, and some timers that timers set will not fire, such as ` +
    `${JSON.stringify(name.slice(0, 100))}. After a key's latest event, a timer does not repeat, ` +
    `sets no clock timer, and leads to at most ${MAX_DESCENDANTS} others. To see more of their ` +
    "rows, end the input with a later event."
  );
}
