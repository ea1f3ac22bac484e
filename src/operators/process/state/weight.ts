import { isDecimal } from "../../../values/decimal.js";
import { isLink, type Kind, kindOf } from "./links.js";

/** A collection is large from this many entries, if they also have this weight. */
export const LARGE_SIZE = 32;
const LARGE_WEIGHT = 512;
const BYTES_PER_WEIGHT = 16;
/** Well within what can be copied and stored. */
const MAX_DEPTH = 64;

/**
 * About how much work it is to copy and store a value: one for each value in it, and more for long
 * text. Infinity if it is or holds a large collection, but NaN if it may be unstorable.
 */
export function weightOf(value: unknown, depth = 0): number {
  if (typeof value === "string") return 1 + value.length / BYTES_PER_WEIGHT;
  if (typeof value === "function" || typeof value === "symbol") return NaN;
  if (typeof value !== "object" || value === null) return 1;
  const kind = kindOf(value);
  if (kind === undefined) return leafWeightOf(value);
  if (depth >= MAX_DEPTH) return NaN;
  const parts = partsOf(value, kind);
  let weight = 1;
  for (let index = 0; index < parts.length && !Number.isNaN(weight); index++) {
    weight += weightOf(parts[index], depth + 1);
  }
  return parts.length >= LARGE_SIZE && weight >= LARGE_WEIGHT ? Infinity : weight;
}

function partsOf(value: object, kind: Kind): unknown[] {
  if (kind === "array") return value as unknown[];
  return kind === "map" || kind === "set" ? [...(value as Set<unknown>)] : Object.values(value);
}

function leafWeightOf(value: object): number {
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Date.prototype || isLink(value) || isDecimal(value)) return 1;
  const isBytes = prototype === Uint8Array.prototype || prototype === Buffer.prototype;
  return isBytes ? 1 + (value as Uint8Array).length / BYTES_PER_WEIGHT : NaN;
}
