import type { Fates, Taken } from "./fates.js";

/** By time, then by digits finer than a millisecond, then by place in the hub. */
export function isBefore(a: Taken, b: Taken): boolean {
  const difference =
    a.reading.timeMs - b.reading.timeMs ||
    (a.reading.finerNs ?? 0) - (b.reading.finerNs ?? 0) ||
    Number(a.partition) - Number(b.partition) ||
    a.sequence - b.sequence;
  return difference < 0;
}

/** Among the events of its key that have been taken. */
export function isNewest(event: Taken, { taken }: Fates): boolean {
  const { key } = event.reading;
  return ![...taken.values()].some((other) => other.reading.key === key && isBefore(event, other));
}
