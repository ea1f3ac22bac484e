import { Decimal } from "../values/decimal.js";

export const DIGITS_THAT_ALWAYS_FIT = 15;
/** No amount of money has more decimals, and a double that C prints with %.17g seldom has fewer. */
const MAX_MONEY_DECIMALS = 8;

/** A number as it was written, until it is known whether its field is to be exact. */
export class Digits {
  constructor(
    readonly text: string,
    /** What it becomes if not. */
    readonly value: number | bigint | string,
  ) {}
}

/** Whether the nearest double would be passed on as another number than the text holds. */
export function losesDigits(text: string): boolean {
  const value = Number(text);
  if (significantDigits(String(value)) === significantDigits(text)) return false;
  const decimals = /\.(\d*)/.exec(text)?.[1]?.length ?? 0;
  const mayBePrinted = decimals > MAX_MONEY_DECIMALS || /e/i.test(text);
  return !mayBePrinted || !holdsEveryDigit(value, text);
}

/** Whether printing the double gives the digits back, in its shortest form or at their precision. */
export function holdsEveryDigit(value: number, text: string): boolean {
  const digits = significantDigits(text);
  if (digits === "") return true;
  if (!Number.isFinite(value) || digits.length > 100) return false;
  return [String(value), value.toPrecision(digits.length)].map(significantDigits).includes(digits);
}

function significantDigits(text: string): string {
  const digits = text.replace(/e.*|\D/gi, "");
  let end = digits.length;
  while (digits[end - 1] === "0") end--;
  return digits.slice(0, end).replace(/^0+/, "");
}

/** A number where that is exact, as in JSON. */
export function wholeNumber(value: bigint): number | bigint {
  const number = Number(value);
  return Number.isSafeInteger(number) ? number : value;
}

/** Avro, Parquet and Kafka Connect all write a decimal's units as big-endian two's complement. */
export function decimalOfBytes(bytes: Uint8Array, scale: number): Decimal {
  const hex = Buffer.from(bytes).toString("hex");
  const units = BigInt.asIntN(8 * bytes.length, BigInt(`0x0${hex}`));
  return scale >= 0 ? new Decimal(units, scale) : Decimal.from(`${units}e${-scale}`);
}
