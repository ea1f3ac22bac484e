import { Refusal } from "../../errors.js";
import { withDigits, withExactIntegers } from "./scan.js";

export interface ParseSettings {
  readonly maxDepth: number;
  /** Gives each number as `Digits`. */
  readonly keepsDigits: boolean;
}

/** Undefined if the text is not one JSON value. V8's own message would quote the body. */
export function parseJson(
  text: string,
  { maxDepth, keepsDigits }: ParseSettings,
  levelsLeft = maxDepth,
): unknown {
  const value = parseOrUndefined(text);
  if (value === undefined) return undefined;
  const isHuge = hasHugeNumber(value, levelsLeft, maxDepth);
  if (keepsDigits) return withDigits(value, text);
  return isHuge ? withExactIntegers(value, text) : value;
}

export function parseOrUndefined(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** Whether the text starts as an object or array does, however often it was encoded. */
export function looksLikeJson(text: string): boolean {
  return /^\s*["\\]*[{[]/.test(text);
}

export function holdsJson(text: string): boolean {
  return looksLikeJson(text) && parseOrUndefined(text) !== undefined;
}

/** Whether `parseJson` would give what `JSON.parse` gave, and refuse nothing. */
export function isReadExactly(value: object, maxDepth: number): boolean {
  try {
    return !hasHugeNumber(value, maxDepth, maxDepth);
  } catch {
    return false;
  }
}

/**
 * Whether JSON.parse may have rounded an integer in the value. It also enforces the depth limit.
 * One walk of the value is cheaper than any search of its text.
 */
function hasHugeNumber(value: unknown, levelsLeft: number, maxDepth: number): boolean {
  if (typeof value === "number") return isHuge(value);
  if (typeof value !== "object" || value === null) return false;
  if (levelsLeft === 0) throw tooDeep(maxDepth);
  let found = false;
  if (Array.isArray(value)) {
    for (const item of value) found = hasHugeNumber(item, levelsLeft - 1, maxDepth) || found;
    return found;
  }
  for (const name in value) {
    const item = (value as Record<string, unknown>)[name];
    if (typeof item === "number") found = isHuge(item) || found;
    else if (typeof item === "object")
      found = hasHugeNumber(item, levelsLeft - 1, maxDepth) || found;
  }
  return found;
}

function isHuge(value: number): boolean {
  if (Math.abs(value) <= Number.MAX_SAFE_INTEGER) return false;
  if (Number.isFinite(value)) return true;
  throw new Refusal("UNDECODABLE", "the body holds a number beyond ±1.8e308. Send it as text");
}

export function tooDeep(maxDepth: number): Refusal {
  return new Refusal(
    "TOO_LARGE",
    `the body nests more than ${maxDepth} levels deep. Flatten it, or raise the source's maxDepth`,
  );
}
