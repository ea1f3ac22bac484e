import { Refusal } from "../errors.js";

// Avro, Parquet and Debezium count days or fractions of a second. Such a count becomes ISO text,
// which keeps digits that a Date would drop, and is the same after a trip through JSON.

/** How many digits of a second the unit has: milliseconds, microseconds or nanoseconds. */
export type FractionDigits = 3 | 6 | 9;

const DAY_MS = 86_400_000;

export function dateText(days: number | bigint): string {
  return isoOf(Number(days) * DAY_MS).replace(/T.*/, "");
}

/** `zone` is "" for a time that was stored without one. */
export function timestampText(
  count: number | bigint,
  digits: FractionDigits,
  zone: "Z" | "",
): string {
  const perSecond = 10n ** BigInt(digits);
  const fraction = ((BigInt(count) % perSecond) + perSecond) % perSecond;
  const seconds = Number((BigInt(count) - fraction) / perSecond);
  return `${isoOf(seconds * 1000).slice(0, -4)}${String(fraction).padStart(digits, "0")}${zone}`;
}

/** MySQL's TIME can be negative, or longer than a day. */
export function timeOfDayText(count: number | bigint, digits: FractionDigits): string {
  const size = count < 0 ? -BigInt(count) : BigInt(count);
  const hours = size / (3600n * 10n ** BigInt(digits));
  const rest = timestampText(size, digits, "").replace(/.*T\d\d/, "");
  return `${count < 0 ? "-" : ""}${String(hours).padStart(2, "0")}${rest}`;
}

function isoOf(timeMs: number): string {
  const date = new Date(timeMs);
  if (!Number.isNaN(date.getTime())) return date.toISOString();
  throw new Refusal("UNDECODABLE", "a date or time is beyond the year 275760. Check its unit");
}
