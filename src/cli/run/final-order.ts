// The order of `--final`'s rows. It follows from the rows alone, however they came about.
import { isDecimal } from "../../values/decimal.js";
import { keyOf, type KeyPart } from "../../values/key.js";

export type PlacedLine = [
  windowStartMs: number,
  windowEndMs: number,
  keyId: string,
  branch: string,
  line: string,
];

type Sortable = number | string;

/** By window, then by key, and then as `flatMap` or `union` made them of one result. */
export function inFinalOrder(lines: readonly PlacedLine[]): string[] {
  const placed = lines.map(([startMs, endMs, keyId, branch, line]) => {
    const key = [keyOf(keyId)].flat().flatMap(sortableOf);
    const numbered = branch.replace(/\d+/g, (digits) => digits.padStart(10, "0"));
    // The -1 ends the key, which puts a shorter one first.
    return { line, place: [startMs, endMs, ...key, -1, keyId, numbered, line] };
  });
  return placed.sort((a, b) => compare(a.place, b.place)).map(({ line }) => line);
}

/** A rank for the part's type, and then its value. */
function sortableOf(part: KeyPart): Sortable[] {
  if (part === null) return [0, 0];
  if (typeof part === "string") return [4, part];
  if (part instanceof Date) return [3, part.getTime()];
  if (typeof part === "boolean") return [1, Number(part)];
  return [2, isDecimal(part) ? part.toNumber() : Number(part)];
}

function compare(a: readonly Sortable[], b: readonly Sortable[]): number {
  for (let index = 0; index < a.length; index++) {
    if (a[index] !== b[index]) return a[index]! < b[index]! ? -1 : 1;
  }
  return 0;
}
