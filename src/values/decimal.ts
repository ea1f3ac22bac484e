import { Refusal } from "../errors.js";
import { DECIMAL_MARK, describeType } from "./describe.js";
import { divideRounded, magnitude, powerOfTen, type Rounding } from "./rounding.js";

/** On each side of the point. That holds every finite `number`, and keeps every operation quick. */
export const MAX_DIGITS = 1000;

/** Room for every digit, a sign, a point and an exponent. Longer text is refused unread. */
const MAX_TEXT_LENGTH = 2 * MAX_DIGITS + 16;
const DECIMAL_TEXT = /^([+-]?)(?=\.?\d)(\d*)(?:\.(\d*))?(?:e([+-]?\d+))?$/i;
const ALWAYS_FITS = powerOfTen(MAX_DIGITS);

type Operand = Decimal | string | number | bigint;

/**
 * An exact decimal number, such as an amount of money. It never changes, and only `round` and
 * `divide` round. It has at most 1,000 digits before the point and 1,000 after.
 */
export class Decimal {
  /** The digits without the point: 1230n for 12.30. */
  readonly units: bigint;
  /** How many digits follow the point: 2 for 12.30. */
  readonly scale: number;

  /** From whole units, such as cents: `new Decimal(1230n, 2)` is 12.30. */
  constructor(units: bigint, scale: number) {
    if (typeof units !== "bigint") {
      throw refusal(
        `new Decimal takes a bigint and a scale, not ${describeType(units)}. Use Decimal.from(value)`,
      );
    }
    checkScale(scale, 0);
    const size = magnitude(units);
    if (size >= ALWAYS_FITS && size >= powerOfTen(MAX_DIGITS + scale)) throw tooManyDigits();
    this.units = units;
    this.scale = scale + 0;
    Object.freeze(this);
  }

  /**
   * Text keeps its scale, and may have an exponent: "12.30", "-.5", "1.5e3". A number is taken as
   * it prints, so 0.1 is exactly 0.1.
   */
  static from(value: Decimal | string | number | bigint): Decimal {
    if (typeof value === "string") return parse(value);
    if (typeof value === "bigint") return new Decimal(value, 0);
    if (Number.isSafeInteger(value)) return new Decimal(BigInt(value as number), 0);
    if (Number.isFinite(value)) return parse(`${value as number}`);
    if (isDecimal(value)) return value;
    throw refusal(
      `a Decimal is made from text, a finite number or a bigint, not ${describeType(value)}`,
    );
  }

  /** The result has the larger of the two scales. */
  add(other: Decimal | string | number | bigint): Decimal {
    const [left, right, scale] = aligned(this, other);
    return new Decimal(left + right, scale);
  }

  /** The result has the larger of the two scales. */
  subtract(other: Decimal | string | number | bigint): Decimal {
    const [left, right, scale] = aligned(this, other);
    return new Decimal(left - right, scale);
  }

  /** The result's scale is the sum of the two. */
  multiply(other: Decimal | string | number | bigint): Decimal {
    const { units, scale } = Decimal.from(other);
    if (this.scale + scale > MAX_DIGITS) throw tooManyDigits();
    return new Decimal(this.units * units, this.scale + scale);
  }

  /** The exact quotient, rounded once to `scale` digits after the point. */
  divide(
    divisor: Decimal | string | number | bigint,
    scale: number,
    rounding: Rounding = "half-up",
  ): Decimal {
    const [left, right] = aligned(this, divisor);
    return quotient(left, nonZero(right), scale, rounding);
  }

  /** What is left after dividing a whole number of times. It has this value's sign, as with `%`. */
  remainder(divisor: Decimal | string | number | bigint): Decimal {
    const [left, right, scale] = aligned(this, divisor);
    return new Decimal(left % nonZero(right), scale);
  }

  /** To exactly `scale` digits after the point, with zeros if need be. -2 rounds to hundreds. */
  round(scale: number, rounding: Rounding = "half-up"): Decimal {
    return quotient(this.units, powerOfTen(this.scale), scale, rounding);
  }

  negate(): Decimal {
    return new Decimal(-this.units, this.scale);
  }

  abs(): Decimal {
    return this.units < 0n ? this.negate() : this;
  }

  /** The same value with no zeros at the end of its fraction. */
  trim(): Decimal {
    let { units, scale } = this as Decimal;
    for (; scale > 0 && units % 10n === 0n; scale--) units /= 10n;
    return scale === this.scale ? this : new Decimal(units, scale);
  }

  /** -1 if this is the lesser, 1 if it is the greater, and 0 if they are equal at any scale. */
  compare(other: Decimal | string | number | bigint): -1 | 0 | 1 {
    const [left, right] = aligned(this, other);
    return left < right ? -1 : left > right ? 1 : 0;
  }

  /** By value: 1.5 equals 1.50. */
  equals(other: Decimal | string | number | bigint): boolean {
    return this.compare(other) === 0;
  }

  /** The nearest number, which may have lost digits. */
  toNumber(): number {
    return Number(this.toString());
  }

  /** Every digit of the scale, and never an exponent. */
  toString(): string {
    const { units, scale } = this;
    if (scale === 0) return String(units);
    const digits = String(magnitude(units)).padStart(scale + 1, "0");
    return `${units < 0n ? "-" : ""}${digits.slice(0, -scale)}.${digits.slice(-scale)}`;
  }

  /** `JSON.stringify` can keep every digit only as text. The sinks write a bare number. */
  toJSON(): string {
    return this.toString();
  }

  /** Throws, since `a + b` would join two texts, and `a > b` would compare them. */
  valueOf(): never {
    throw new TypeError(
      "a Decimal does not work with operators such as + and >, or as a number. " +
        "Use its methods, such as add, compare, toNumber and toString",
    );
  }

  static [Symbol.hasInstance](value: unknown): value is Decimal {
    return isDecimal(value);
  }
}

Object.defineProperties(Decimal.prototype, {
  [DECIMAL_MARK]: { value: true },
  [Symbol.for("nodejs.util.inspect.custom")]: {
    value(this: Decimal) {
      return `Decimal(${this.toString()})`;
    },
  },
});

/** True too for a Decimal that another copy of the package made. */
export function isDecimal(value: unknown): value is Decimal {
  if (typeof value !== "object" || value === null) return false;
  // Asking the value itself would make a proxy of `process` load its whole collection.
  const prototype = Object.getPrototypeOf(value) as object | null;
  return prototype !== null && DECIMAL_MARK in prototype;
}

/** The number or bigint that equals the value, or undefined if a number would lose its digits. */
export function plainNumberOf(value: Decimal): number | bigint | undefined {
  const nearest = value.toNumber();
  const { units, scale } = value.trim();
  if (scale === 0) return Number.isSafeInteger(nearest) ? nearest : units;
  return Number.isFinite(nearest) && value.equals(nearest) ? nearest : undefined;
}

function parse(text: string): Decimal {
  if (text.length > MAX_TEXT_LENGTH) throw tooManyDigits();
  const match = DECIMAL_TEXT.exec(text);
  if (!match) {
    throw refusal('the text is not a decimal number. Write digits as in "-1234.50" or "1.5e3"');
  }
  const [, sign, whole, fraction = "", exponent = "0"] = match;
  const scale = fraction.length - Number(exponent);
  if (Math.abs(scale) > MAX_DIGITS) throw tooManyDigits();
  const units = BigInt(sign! + whole! + fraction);
  return scale >= 0 ? new Decimal(units, scale) : new Decimal(units * powerOfTen(-scale), 0);
}

function aligned(left: Decimal, other: Operand): [left: bigint, right: bigint, scale: number] {
  const right = Decimal.from(other);
  const shift = left.scale - right.scale;
  if (shift === 0) return [left.units, right.units, left.scale];
  return shift > 0
    ? [left.units, right.units * powerOfTen(shift), left.scale]
    : [left.units * powerOfTen(-shift), right.units, right.scale];
}

function quotient(dividend: bigint, divisor: bigint, scale: number, rounding: Rounding): Decimal {
  checkScale(scale, -MAX_DIGITS);
  const shift = powerOfTen(Math.abs(scale));
  return scale >= 0
    ? new Decimal(divideRounded(dividend * shift, divisor, rounding), scale)
    : new Decimal(divideRounded(dividend, divisor * shift, rounding) * shift, 0);
}

function nonZero(divisor: bigint): bigint {
  if (divisor === 0n) throw refusal("a Decimal cannot be divided by zero");
  return divisor;
}

function checkScale(scale: number, least: number): void {
  if (Number.isInteger(scale) && scale >= least && scale <= MAX_DIGITS) return;
  const given = typeof scale === "number" ? scale : describeType(scale);
  throw refusal(
    `a scale counts the digits after the point. Give a whole number from ${least} to ` +
      `${MAX_DIGITS}, not ${given}`,
  );
}

function tooManyDigits(): Refusal {
  return refusal(`a Decimal has at most ${MAX_DIGITS} digits on each side of the point`);
}

function refusal(reason: string): Refusal {
  return new Refusal("BAD_VALUE", reason);
}
