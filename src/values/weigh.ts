import { isDecimal } from "./decimal.js";

/** A value is looked at in this many places at most, however large or cyclic it is. */
const MAX_LOOKS = 256;
/** A long list is taken to be like this many of its items. */
const ITEMS_LOOKED_AT = 32;
const SLOT_BYTES = 16;
const DECIMAL_BYTES = 3 * SLOT_BYTES;

/** A quick estimate of the bytes that a value takes, in memory or encoded. It never throws. */
export function weigh(value: unknown): number {
  try {
    return weighWithin(value, { looks: MAX_LOOKS });
  } catch {
    // A getter threw, which is for the step that reads it to report.
    return SLOT_BYTES;
  }
}

function weighWithin(value: unknown, left: { looks: number }): number {
  if (typeof value === "string") return SLOT_BYTES + value.length;
  if (typeof value !== "object" || value === null || left.looks-- <= 0) return SLOT_BYTES;
  if (ArrayBuffer.isView(value)) return SLOT_BYTES + value.byteLength;
  if (Array.isArray(value)) return weighItems(spreadOver(value), value.length, left);
  if (value instanceof Map || value instanceof Set) return weighItems(value, value.size, left);
  if (isDecimal(value)) return DECIMAL_BYTES + digitsIn(value.units) + value.scale;
  let bytes = SLOT_BYTES;
  for (const name in value) bytes += name.length + weighWithin(value[name as keyof object], left);
  return bytes;
}

/** Ordinary amounts are not worth counting. */
function digitsIn(units: bigint): number {
  return BigInt.asIntN(64, units) === units ? 0 : String(units).length;
}

/** Some items from all over a list, with its first and its last. */
function spreadOver(items: readonly unknown[]): readonly unknown[] {
  if (items.length <= ITEMS_LOOKED_AT) return items;
  const stride = (items.length - 1) / (ITEMS_LOOKED_AT - 1);
  return Array.from({ length: ITEMS_LOOKED_AT }, (_, index) => items[Math.round(index * stride)]);
}

function weighItems(items: Iterable<unknown>, count: number, left: { looks: number }): number {
  let bytes = 0;
  let seen = 0;
  for (const item of items) {
    bytes += weighWithin(item, left);
    if (++seen === ITEMS_LOOKED_AT) break;
  }
  return SLOT_BYTES + (seen === 0 ? 0 : (bytes * count) / seen);
}
