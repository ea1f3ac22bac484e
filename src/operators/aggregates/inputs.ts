import { invalidPipeline, messageOf, Refusal } from "../../errors.js";
import { checkOptionNames } from "../../options/checks.js";
import { type Decimal, isDecimal } from "../../values/decimal.js";
import { describeType } from "../../values/describe.js";
import { magnitude, powerOfTen } from "../../values/rounding.js";
import { decodeValue, encodeValue } from "../../values/storable.js";
import type { Selector } from "./aggregate.js";

export type Numeric = number | bigint | Decimal;

/** Small enough that 2^53 such values add up without overflow. */
export const MAX_MAGNITUDE = 1e290;

/** The row and the log record that hold a kept value must stay within the stored nesting limit. */
const SPARE_DEPTH = 8;

const DEFAULT_EXACT_UP_TO = 10_000;
const MAX_EXACT_UP_TO = 100_000;

export interface ExactnessOptions {
  /** The result is exact up to this many different values: 10,000 by default, 100,000 at most. */
  readonly exactUpTo?: number;
}

export function exactLimit(name: string, options: ExactnessOptions | undefined): number {
  checkOptionNames(options ?? {}, ["exactUpTo"], name);
  const limit = options?.exactUpTo ?? DEFAULT_EXACT_UP_TO;
  if (Number.isInteger(limit) && limit >= 0 && limit <= MAX_EXACT_UP_TO) return limit;
  throw invalidPipeline(name, `exactUpTo must be a whole number from 0 to ${MAX_EXACT_UP_TO}.`);
}

export function requireSelector<T, V>(name: string, selector?: Selector<T, V>): Selector<T, V> {
  if (typeof selector === "function") return selector;
  throw invalidPipeline(
    name,
    `expected a function such as (event) => event.value, but got ${describeType(selector)}.`,
  );
}

export function optionalSelector<T, V>(
  name: string,
  selector: Selector<T, V> | undefined,
): Selector<T, V> | undefined {
  return selector === undefined ? undefined : requireSelector(name, selector);
}

export function checkNumeric(name: string, value: unknown, limit: number): Numeric {
  if (typeof value === "number" && Math.abs(value) <= limit) return value;
  if (typeof value === "bigint" && Math.abs(Number(value)) <= limit) return value;
  if (isDecimal(value) && isWithin(value, limit)) return value;
  const isHuge = typeof value === "bigint" || isDecimal(value) || Number.isFinite(value);
  const got = isHuge ? `one beyond ±${limit}` : describeType(value);
  const remedy = typeof value === "number" || isHuge ? "Scale or replace" : "Convert";
  throw new Refusal(
    "BAD_VALUE",
    `${name} needs a number, but got ${got}. ${remedy} it in the selector, or return null to skip it`,
  );
}

function isWithin({ units, scale }: Decimal, limit: number): boolean {
  const size = magnitude(units);
  return size <= limit || size <= BigInt(limit) * powerOfTen(scale);
}

/** The nearest number. */
export function numberOf(value: Numeric): number {
  return typeof value === "object" ? value.toNumber() : Number(value);
}

/** The stored text of a value that an aggregate keeps. */
export function encodeKept(name: string, value: unknown): string {
  try {
    const text = encodeValue(value, "it");
    // Only long text can nest deeply, so most values are encoded once.
    if (text.length > 400) encodeValue(nested(value, SPARE_DEPTH), "it");
    return text;
  } catch (cause) {
    const reason = messageOf(cause).replace(/^UNSTORABLE_VALUE: /, "");
    throw new Refusal("BAD_VALUE", `${name} cannot keep the value: ${reason}`, { cause });
  }
}

/** A copy, since later steps may change the event that the value came from. */
export function copyKept(name: string, value: unknown): unknown {
  const type = typeof value;
  const isImmutable = type !== "object" && type !== "function" && type !== "symbol";
  return isImmutable ? value : decodeValue(encodeKept(name, value));
}

function nested(value: unknown, depth: number): unknown {
  return depth === 0 ? value : [nested(value, depth - 1)];
}
