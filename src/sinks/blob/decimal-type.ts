import { Decimal, isDecimal } from "../../values/decimal.js";
import { magnitude, powerOfTen } from "../../values/rounding.js";

/** As in SQL: the number of digits in all, and how many of them follow the point. */
export type DecimalType = `decimal(${number},${number})`;

/** The most that Spark and DuckDB read, and that 16 bytes hold. */
export const MAX_PRECISION = 38;

/** For a column that was not declared. Spark infers the same. */
export const WIDE_DECIMAL: DecimalType = "decimal(38,18)";

export interface Digits {
  readonly precision: number;
  readonly scale: number;
}

/** Undefined unless `type` is a valid decimal type. */
export function digitsOf(type: unknown): Digits | undefined {
  return typeof type === "string" && type.startsWith("decimal") ? parsed(type) : undefined;
}

function parsed(type: string): Digits | undefined {
  const [, precision = 0, scale = 0] = /^decimal\((\d+), ?(\d+)\)$/.exec(type)?.map(Number) ?? [];
  const isValid = precision >= 1 && precision <= MAX_PRECISION && scale <= precision;
  return isValid ? { precision, scale } : undefined;
}

/** The value at the column's scale, or undefined if it is no number or would lose a digit. */
export function fitted(value: unknown, { precision, scale }: Digits): Decimal | undefined {
  const isSmall = typeof value === "bigint" && magnitude(value) < powerOfTen(precision);
  if (!isSmall && !isDecimal(value) && !Number.isFinite(value)) return undefined;
  const exact = Decimal.from(value as Decimal | number | bigint);
  const scaled = exact.round(scale, "down");
  return scaled.equals(exact) && magnitude(scaled.units) < powerOfTen(precision)
    ? scaled
    : undefined;
}
