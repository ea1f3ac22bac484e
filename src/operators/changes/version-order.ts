// Which of two events of one key is the newer, whatever order they came in.
import type { Item } from "../runtime/item.js";

export type Stamp = [
  timeMs: number,
  finerNs: number,
  hub: string,
  partition: number,
  sequenceNumber: number,
];

export function stampOf({
  timeMs,
  finerNs,
  origin,
}: Pick<Item, "timeMs" | "finerNs" | "origin">): Stamp {
  return [timeMs, finerNs, origin.source, Number(origin.partition), origin.event.sequenceNumber];
}

/** False for two records of one hub event, which come in their own order. */
export function isOlder(stamp: Stamp, other: Stamp): boolean {
  for (let index = 0; index < stamp.length; index++) {
    if (stamp[index] !== other[index]) return stamp[index]! < other[index]!;
  }
  return false;
}
