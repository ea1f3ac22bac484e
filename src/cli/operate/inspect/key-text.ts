import { OnceflowError } from "../../../errors.js";
import { withExactIntegers } from "../../../formats/json/scan.js";
import { Decimal } from "../../../values/decimal.js";
import { keyIdOf, type KeyPart, MAX_KEY_CHARACTERS } from "../../../values/key.js";

/** Every reading of a key of eight integers. */
const MAX_READINGS = 3 ** 8;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/**
 * The ids of the keys that print as this JSON. Anything that is not JSON is text. JSON has no
 * bigint, Decimal or Date, so a number or an ISO time stands for those too.
 */
export function keyIdsFor(text: string): string[] {
  const key = parse(text);
  const numbers = text.match(STRING_OR_NUMBER)?.filter((token) => !token.startsWith('"')) ?? [];
  const allReadingsOf = (part: unknown): KeyPart[] =>
    typeof part === "number" || typeof part === "bigint"
      ? [...readingsOf(part), ...decimalsOf(numbers.shift())]
      : readingsOf(part);
  if (!Array.isArray(key)) return allReadingsOf(key).map(keyIdOf);
  let keys: KeyPart[][] = [[]];
  for (const readings of key.map(allReadingsOf)) {
    keys = keys.flatMap((start) => readings.map((part) => [...start, part])).slice(0, MAX_READINGS);
  }
  return keys.map(keyIdOf);
}

/** The same characters as another type: `"7"` for `7`, and `7` for `"7"`. */
export function lookalikeOf(text: string): string | undefined {
  const key = parse(text);
  if (typeof key !== "string") return JSON.stringify(text);
  return typeof parse(key) === "string" ? undefined : key;
}

function parse(text: string): unknown {
  let key: unknown;
  try {
    key = withExactIntegers(JSON.parse(text), text);
  } catch {
    return text;
  }
  // No key is or holds an object, so this can only be text that looks like one.
  return [key].flat().some((part) => typeof part === "object" && part !== null) ? text : key;
}

function readingsOf(part: unknown): KeyPart[] {
  if (typeof part === "string") {
    if (part.length > MAX_KEY_CHARACTERS) {
      throw new OnceflowError("INVALID_INPUT", `no key is over ${MAX_KEY_CHARACTERS} characters.`);
    }
    return new Date(part).toJSON() === part ? [part, new Date(part)] : [part];
  }
  if (typeof part === "number" && Number.isInteger(part)) return [part, BigInt(part)];
  if (typeof part === "bigint" && BigInt(Number(part)) === part) return [part, Number(part)];
  return [part as KeyPart];
}

/** From the digits as they were typed, which parsing may have rounded. None if there are too many. */
function decimalsOf(digits = ""): Decimal[] {
  try {
    return [Decimal.from(digits)];
  } catch {
    return [];
  }
}
