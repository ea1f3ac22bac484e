import { Digits } from "../digits.js";

// Finds the bounds of things in JSON text. Judging whether it is valid is left to JSON.parse.

/** The index after the string whose opening quote is at `start`. */
export function endOfString(text: string, start: number): number {
  for (let at = text.indexOf('"', start + 1); at >= 0; at = text.indexOf('"', at + 1)) {
    let backslashes = 0;
    while (text[at - 1 - backslashes] === "\\") backslashes++;
    if (backslashes % 2 === 0) return at + 1;
  }
  return text.length;
}

/** The index after the object or array at `start`. Anything else runs to the end of its line. */
export function endOfValue(text: string, start: number): number {
  const isNested = text[start] === "{" || text[start] === "[";
  for (let at = start, depth = 0; at < text.length; at++) {
    const character = text[at];
    if (!isNested) {
      if (character === "\n" || character === "\r") return at;
    } else if (character === '"') at = endOfString(text, at) - 1;
    else if (character === "{" || character === "[") depth++;
    else if ((character === "}" || character === "]") && --depth === 0) return at + 1;
  }
  return text.length;
}

/** Each number that is not inside a string. */
export function* numbersIn(text: string): Generator<RegExpExecArray> {
  const token = /"|-?\d[\d.eE+-]*/g;
  for (let match = token.exec(text); match; match = token.exec(text)) {
    if (match[0] === '"') token.lastIndex = endOfString(text, match.index);
    else yield match;
  }
}

/** Replaces the integers that JSON.parse rounded with bigints. */
export function withExactIntegers(rounded: unknown, text: string): unknown {
  return withSource(rounded, text, (digits) => digits.length >= 16, exactInteger);
}

/** Replaces every number with its `Digits`. */
export function withDigits(rounded: unknown, text: string): unknown {
  const keep = (value: number, digits: string): Digits =>
    new Digits(digits, exactInteger(value, digits));
  return withSource(rounded, text, () => true, keep);
}

function exactInteger(rounded: number, text: string): number | bigint {
  if (Math.abs(rounded) <= Number.MAX_SAFE_INTEGER || !/^-?\d+(\.0+)?$/.test(text)) return rounded;
  const [digits = "", zeros] = text.split(".");
  // A number written with ".0" was most likely a double, and stays one if no digit was lost.
  return zeros && BigInt(digits) === BigInt(rounded) ? rounded : BigInt(digits);
}

type Revive = (rounded: number, digits: string) => unknown;

/**
 * Node 20 does not show a reviver the source, so the text is parsed again with the wanted numbers
 * in quotes. Wherever one result has a number and the other has text, that text is the digits; no
 * marker can be forged by a sender.
 */
function withSource(
  rounded: unknown,
  text: string,
  isWanted: (digits: string) => boolean,
  revive: Revive,
): unknown {
  let quoted = "";
  let copied = 0;
  for (const { 0: digits, index } of numbersIn(text)) {
    if (!isWanted(digits)) continue;
    quoted += `${text.slice(copied, index)}"${digits}"`;
    copied = index + digits.length;
  }
  return copied === 0 ? rounded : restore(rounded, JSON.parse(quoted + text.slice(copied)), revive);
}

function restore(rounded: unknown, quoted: unknown, revive: Revive): unknown {
  if (typeof rounded === "number") {
    return typeof quoted === "string" ? revive(rounded, quoted) : rounded;
  }
  if (typeof rounded !== "object" || rounded === null) return rounded;
  const fields = rounded as Record<string, unknown>;
  // A field named __proto__ is already the object's own, so assigning to it changes no prototype.
  for (const name of Object.keys(fields)) {
    fields[name] = restore(fields[name], (quoted as Record<string, unknown>)[name], revive);
  }
  return fields;
}
