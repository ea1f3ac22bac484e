import { Refusal } from "../errors.js";
import { Decimal, isDecimal, plainNumberOf } from "./decimal.js";
import { describeType } from "./describe.js";
import { encodeDecimal } from "./storable.js";

export type KeyPart = string | number | bigint | Decimal | boolean | Date | null;

/** What records can be grouped by. An array is a key of several fields. */
export type Key = KeyPart | readonly KeyPart[];

export const MAX_KEY_CHARACTERS = 8192;

const MARK = "~";
/**
 * A Decimal is marked as a bigint is, with this after it. Code from before decimals then fails on
 * such a key, where it would take one with a letter of its own for text.
 */
const DECIMAL_SUFFIX = "m";

/**
 * One text per key, and one key per text. Ordinary text stands for itself; anything else starts
 * with "~" and a letter for its type, so the number 7 ("~n7") and the text "7" differ.
 */
export function keyIdOf(key: unknown): string {
  const id = Array.isArray(key)
    ? `${MARK}a${JSON.stringify(Array.from(key, partId))}`
    : partId(key);
  if (id.length > MAX_KEY_CHARACTERS) {
    throw new Refusal("BAD_KEY", `the key is over the limit of ${MAX_KEY_CHARACTERS} characters`);
  }
  return id;
}

export function keyOf(id: string): Key {
  if (!id.startsWith(`${MARK}a`)) return partOf(id);
  return (JSON.parse(id.slice(2)) as string[]).map(partOf);
}

/** Whether the key, or any of its fields, is null. As in SQL, such a key joins with nothing. */
export function hasNull(id: string): boolean {
  return id.startsWith(MARK) && [keyOf(id)].flat().includes(null);
}

/** The id with each Decimal as the number that equals it, as data that has no decimals would hold. */
export function withPlainNumbers(id: string): string {
  if (!id.includes(`${MARK}i`)) return id;
  const plain = (part: KeyPart): KeyPart =>
    isDecimal(part) ? (plainNumberOf(part) ?? part) : part;
  const key = keyOf(id);
  return keyIdOf(Array.isArray(key) ? key.map(plain) : plain(key as KeyPart));
}

function partId(part: unknown): string {
  if (typeof part === "string") return part.startsWith(MARK) ? `${MARK}s${part}` : part;
  if (typeof part === "number" && !Number.isNaN(part)) return `${MARK}n${part}`;
  if (typeof part === "bigint") return `${MARK}i${part}`;
  if (typeof part === "boolean") return `${MARK}b${part}`;
  if (part === null) return `${MARK}z`;
  if (part instanceof Date && !Number.isNaN(part.getTime())) return `${MARK}d${part.getTime()}`;
  if (isDecimal(part)) return `${MARK}i${encodeDecimal(part.trim())}${DECIMAL_SUFFIX}`;
  throw new Refusal(
    "BAD_KEY",
    part === undefined
      ? "the key is undefined. Check the field's name, or give a default with `?? null`"
      : `the key is ${describeType(part)}. Use text, a number, a boolean, a Date, null, or an array of those`,
  );
}

function partOf(id: string): KeyPart {
  if (!id.startsWith(MARK)) return id;
  const text = id.slice(2);
  switch (id[1]) {
    case "n":
      return Number(text);
    case "i":
      return text.endsWith(DECIMAL_SUFFIX) ? Decimal.from(text.slice(0, -1)) : BigInt(text);
    case "b":
      return text === "true";
    case "d":
      return new Date(Number(text));
    case "z":
      return null;
    default:
      return text;
  }
}
