import { Refusal } from "../../errors.js";
import { describeType } from "../../values/describe.js";

/** What `min`, `max` and `topK` can rank. */
export type Comparable = number | bigint | string | Date;

const FAMILIES = ["numbers", "Dates", "text"] as const;

export function checkComparable(name: string, value: unknown): Comparable {
  // Adding zero turns -0 into 0, so that arrival order cannot choose between them.
  if (typeof value === "number" && !Number.isNaN(value)) return value + 0;
  if (typeof value === "string" || typeof value === "bigint") return value;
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
  return familyOf(a) - familyOf(b) || (a < b ? -1 : a > b ? 1 : 0);
}

export function copyComparable(value: Comparable): Comparable {
  return typeof value === "object" ? new Date(value.getTime()) : value;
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
  return typeof value === "string" ? 2 : typeof value === "object" ? 1 : 0;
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
