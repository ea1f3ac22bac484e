// Parts of cell keys that sort as text in the order of what they stand for. Each part shows where
// it ends, so parts can be joined: `sortableId(keyId) + sortableNumber(timeMs)` sorts by key and
// then by time. A key id that comes last needs no encoding: `sortableNumber(dueMs) + keyId`.

/** In ascending order, and none needs escaping in JSON. */
const DIGITS = "-0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz";
const BASE = DIGITS.length;
const VALUE_OF_DIGIT = Int8Array.from({ length: 128 }, (_, code) =>
  DIGITS.indexOf(String.fromCharCode(code)),
);
/** A number's first letter counts its digits: up from "a", or if it is negative, down from "Z". */
const POSITIVE = "a".charCodeAt(0);
const NEGATIVE = "Z".charCodeAt(0);
/** In place of the count, for an infinite number. */
const INFINITE = 25;
const ONE_DIGIT = Array.from(DIGITS, (_, value) => anyDigits(value));

/** A whole number, or an infinite one. A time of this century takes eight characters. */
export function sortableNumber(value: number): string {
  if (Number.isInteger(value) && value >= 0) {
    if (value < BASE) return ONE_DIGIT[value]!;
    if (value >= BASE ** 6 && value < BASE ** 7) return sevenDigits(value);
  }
  return anyDigits(value);
}

/** Every time from 1973 to 2108. Most records need several, and this way is much the quicker. */
function sevenDigits(value: number): string {
  const high = Math.floor(value / BASE ** 4);
  const low = value - high * BASE ** 4;
  return String.fromCharCode(
    POSITIVE + 7,
    DIGITS.charCodeAt(high >> 12),
    DIGITS.charCodeAt((high >> 6) & 63),
    DIGITS.charCodeAt(high & 63),
    DIGITS.charCodeAt(low >> 18),
    DIGITS.charCodeAt((low >> 12) & 63),
    DIGITS.charCodeAt((low >> 6) & 63),
    DIGITS.charCodeAt(low & 63),
  );
}

function anyDigits(value: number): string {
  const isNegative = value < 0;
  let rest = Math.abs(value);
  if (rest === Infinity) return isNegative ? "A" : "z";
  if (!Number.isInteger(rest) || rest >= 2 ** 144) {
    throw new RangeError(`${value} cannot be part of a cell's key`);
  }
  let count = 0;
  for (let limit = 1; limit <= rest; limit *= BASE) count++;
  const codes = new Array<number>(count + 1);
  codes[0] = isNegative ? NEGATIVE - count : POSITIVE + count;
  for (let at = count; at > 0; at--) {
    const higher = Math.floor(rest / BASE);
    const digit = rest - higher * BASE;
    codes[at] = DIGITS.charCodeAt(isNegative ? BASE - 1 - digit : digit);
    rest = higher;
  }
  return String.fromCharCode(...codes);
}

/** Reads the `sortableNumber` that starts at this index. */
export function numberAt(key: string, start = 0): number {
  const isNegative = key.charCodeAt(start) <= NEGATIVE;
  const count = digitCountAt(key, start);
  if (count === INFINITE) return isNegative ? -Infinity : Infinity;
  let value = 0;
  for (let at = start + 1; at <= start + count; at++) {
    const digit = VALUE_OF_DIGIT[key.charCodeAt(at)]!;
    value = value * BASE + (isNegative ? BASE - 1 - digit : digit);
  }
  return isNegative ? -value : value;
}

/** The index just after the `sortableNumber` that starts at this one. */
export function numberEnd(key: string, start = 0): number {
  const count = digitCountAt(key, start);
  return start + 1 + (count === INFINITE ? 0 : count);
}

function digitCountAt(key: string, start: number): number {
  const code = key.charCodeAt(start);
  return code <= NEGATIVE ? NEGATIVE - code : code - POSITIVE;
}

/** A space ends an id. So that it sorts first, "!" and all before it become "!" and a letter. */
const LOW = /[^"-\uffff]/;
const EVERY_LOW = new RegExp(LOW, "g");
const ESCAPE_SHIFT = 64;

/** Any text, such as a key id, for a place where more follows it. */
export function sortableId(id: string): string {
  if (!LOW.test(id)) return `${id} `;
  return `${id.replace(EVERY_LOW, (low) => `!${shifted(low, ESCAPE_SHIFT)}`)} `;
}

/** Reads the `sortableId` that starts at this index. */
export function idAt(key: string, start = 0): string {
  const id = key.slice(start, idEnd(key, start) - 1);
  if (!id.includes("!")) return id;
  return id.replace(/!(.)/g, (_, letter: string) => shifted(letter, -ESCAPE_SHIFT));
}

/** The index just after the `sortableId` that starts at this one. */
export function idEnd(key: string, start = 0): number {
  return key.indexOf(" ", start) + 1;
}

/**
 * Keeps an id's keys together, where the order among ids does not matter. Unlike `sortableId`, it
 * adds at most four characters to a key id, whatever that holds.
 */
export function groupOf(id: string): string {
  return sortableNumber(id.length) + id;
}

/** The id of the `groupOf` that starts this key, and the index just after it. */
export function readGroup(key: string): [id: string, end: number] {
  const start = numberEnd(key);
  const end = start + numberAt(key);
  return [key.slice(start, end), end];
}

/** Put after any parts, it sorts after every key that goes on from them with a number. */
export const AFTER_NUMBERS = "~";

function shifted(character: string, by: number): string {
  return String.fromCharCode(character.charCodeAt(0) + by);
}
