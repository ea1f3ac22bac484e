import { DIGITS_THAT_ALWAYS_FIT, holdsEveryDigit } from "../digits.js";

export type Cell = string | number | bigint | null;

/** Digits with a leading zero or plus stay text, since they are usually codes or phone numbers. */
const INTEGER = /^-?(?:0|[1-9]\d*)$/;
/** An exponent needs a point or a sign beside it, because "0E8" and "12E3" are usually codes. */
const DECIMAL = /^[+-]?(?:(?:0|[1-9]\d*)?\.\d+(?:e[+-]?\d+)?|(?:0|[1-9]\d*)e[+-]\d+)$/i;

const MAX_NUMBER_CHARACTERS = 100;

/** A number, unless that would lose something. An empty cell is null, and the rest is text. */
export function cellValue(text: string): Cell {
  if (text === "") return null;
  if (text.charCodeAt(0) > 0x39 || text.length > MAX_NUMBER_CHARACTERS) return text;
  if (INTEGER.test(text)) {
    const value = Number(text);
    return Number.isSafeInteger(value) ? value : BigInt(text);
  }
  if (!DECIMAL.test(text)) return text;
  const value = Number(text);
  const isPlain = text.length <= DIGITS_THAT_ALWAYS_FIT && value !== 0 && Number.isFinite(value);
  return isPlain || holdsEveryDigit(value, text) ? value : text;
}

/** For text that `cellValue` kept: whether it did so only because a number would lose digits. */
export function isLongNumber(text: string): boolean {
  const { length } = text;
  if (length <= DIGITS_THAT_ALWAYS_FIT || length > MAX_NUMBER_CHARACTERS) return false;
  return text.charCodeAt(0) <= 0x39 && DECIMAL.test(text) && Number.isFinite(Number(text));
}

/** How R, pandas, spreadsheets and databases write a missing number. */
export function isMissingNumber(text: string): boolean {
  return /^(?:#?n\/?a|null|nan|\\N)$/i.test(text);
}

/** Gives every column a name of its own: `column3` for a blank one, `id_2` for a second `id`. */
export function columnNames(header: readonly string[]): string[] {
  const given = header.map((cell) => cell.trim());
  const taken = new Set(given);
  const uses = new Map<string, number>();
  return given.map((cell, index) => {
    const base = cell || `column${index + 1}`;
    let use = (uses.get(base) ?? 0) + 1;
    let name = use === 1 ? base : `${base}_${use}`;
    while (name !== cell && taken.has(name)) name = `${base}_${++use}`;
    uses.set(base, use);
    taken.add(name);
    return name;
  });
}
