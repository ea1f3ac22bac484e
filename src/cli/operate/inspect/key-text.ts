import { OnceflowError } from "../../../errors.js";
import { withExactIntegers } from "../../../formats/json/scan.js";
import { keyIdOf, type KeyPart, MAX_KEY_CHARACTERS } from "../../../values/key.js";

const MAX_READINGS = 256;

/**
 * The ids of the keys that print as this JSON. Anything that is not JSON is text. JSON has no
 * bigint or Date, so an integer or an ISO time stands for those too.
 */
export function keyIdsFor(text: string): string[] {
  const key = parse(text);
  if (!Array.isArray(key)) return readingsOf(key).map(keyIdOf);
  let keys: KeyPart[][] = [[]];
  for (const readings of key.map(readingsOf)) {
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
