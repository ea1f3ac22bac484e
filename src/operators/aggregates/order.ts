import { Refusal } from "../../errors.js";
import { type Decimal, isDecimal } from "../../values/decimal.js";
import { describeType } from "../../values/describe.js";
import { powerOfTen } from "../../values/rounding.js";
import type { Numeric } from "./inputs.js";

/** What `min`, `max` and `topK` can rank. */
export type Comparable = number | bigint | Decimal | string | Date;

const FAMILIES = ["numbers", "Dates", "text"] as const;

export function checkComparable(name: string, value: unknown): Comparable {
  // Adding zero turns -0 into 0, so that arrival order cannot choose between them.
  if (typeof value === "number" && !Number.isNaN(value)) return value + 0;
  if (typeof value === "string" || typeof value === "bigint" || isDecimal(value)) return value;
  if (value instanceof Date && !Number.isNaN(value.getTime())) return new Date(value.getTime());
  throw new Refusal(
    "BAD_VALUE",
    `${name} ranks numbers, text and Dates, but got ${describeType(value)}. ` +
      "Convert it in the selector, or return null to skip it",
  );
}

export function checkSameFamily(name: string, held: Comparable, value: Comparable): void {
  if (familyOf(held) === familyOf(value)) return;
  throw new Refusal(
    "BAD_VALUE",
    `${name} holds ${FAMILIES[familyOf(held)]}, and cannot compare ${describeType(value)} with that. ` +
      "Make the selector return one type, or null to skip a value",
  );
}

/** Sessions that join may hold different families, so those have an order too. */
export function compare(a: Comparable, b: Comparable): number {
  if (typeof a === "number" && typeof b === "number") return a < b ? -1 : a > b ? 1 : 0;
  if (typeof a === "string" && typeof b === "string") return compareCodePoints(a, b);
  const byFamily = familyOf(a) - familyOf(b);
  if (byFamily !== 0) return byFamily;
  if (isDecimal(a)) return compareDecimal(a, b as Numeric);
  if (isDecimal(b)) return 0 - compareDecimal(b, a as Numeric);
  return a < b ? -1 : a > b ? 1 : 0;
}

/**
 * Orders values that `compare` finds equal, so that arrival order need not choose between 1.5 and
 * 1.50: a Decimal comes after a number, and a longer scale after a shorter.
 */
export function compareScales(a: Comparable, b: Comparable): number {
  return (isDecimal(a) ? a.scale : -1) - (isDecimal(b) ? b.scale : -1);
}

/** A fraction counts as it prints, so 0.1 equals 0.10. A whole number counts as its bigint does. */
function compareDecimal(a: Decimal, b: Numeric): number {
  if (b === Infinity || b === -Infinity) return -Math.sign(b);
  if (typeof b !== "bigint" && !Number.isInteger(b)) return a.compare(b);
  // A bigint may have more digits than a Decimal can.
  const units = BigInt(b as number | bigint) * powerOfTen(a.scale);
  return a.units < units ? -1 : a.units > units ? 1 : 0;
}

export function copyComparable(value: Comparable): Comparable {
  return value instanceof Date ? new Date(value.getTime()) : value;
}

/** The first index whose item is not below `item`. */
export function lowerBound<V extends number | string>(sorted: readonly V[], item: V): number {
  let low = 0;
  let high = sorted.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (sorted[middle]! < item) low = middle + 1;
    else high = middle;
  }
  return low;
}

function familyOf(value: Comparable): 0 | 1 | 2 {
  return typeof value === "string" ? 2 : value instanceof Date ? 1 : 0;
}

/** SQL's binary collation. JavaScript's `<` puts emoji before U+E000 to U+FFFF instead. */
function compareCodePoints(a: string, b: string): number {
  const shared = Math.min(a.length, b.length);
  for (let index = 0; index < shared; index++) {
    const left = a.charCodeAt(index);
    const right = b.charCodeAt(index);
    if (left !== right) return surrogatesLast(left) - surrogatesLast(right);
  }
  return a.length - b.length;
}

function surrogatesLast(unit: number): number {
  return unit >= 0xd800 && unit <= 0xdfff ? unit + 0x10000 : unit;
}
