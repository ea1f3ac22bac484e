import { badTime, instantOfFields, wallClockOf } from "./fields.js";
import { DAY_MS, instantOf, type TimeZone } from "./zone.js";

const UNITS_PER_MS = {
  "epoch-seconds": 0.001,
  "epoch-milliseconds": 1,
  "epoch-microseconds": 1000,
  "epoch-nanoseconds": 1_000_000,
} as const;

export type EpochUnit = keyof typeof UNITS_PER_MS;

const EXCEL_DAYS_AT_1970 = 25_569;
const EXCEL_DAYS_AT_2100 = 73_051;

const PACKED_DATE =
  /^(?<year>\d{4})(?<month>\d\d)(?<day>\d\d)(?:(?<hour>\d\d)(?<minute>\d\d)(?:(?<second>\d\d)(?<fraction>\d{3})?)?)?$/;

export function isEpochUnit(format: string): format is EpochUnit {
  return Object.hasOwn(UNITS_PER_MS, format);
}

/** Rounds down, so that a time never moves into a later window. */
export function epochMs(value: number | bigint, unit: EpochUnit): number {
  const perMs = UNITS_PER_MS[unit];
  if (typeof value === "bigint" && perMs > 1) {
    const divisor = BigInt(perMs);
    return Number(value / divisor) - (value % divisor < 0n ? 1 : 0);
  }
  const amount = Number(value);
  // A double may hold 1.001 as 1.000999…, so these two first round to the microsecond.
  if (unit === "epoch-seconds") {
    const seconds = Math.floor(amount);
    return seconds * 1000 + Math.floor(Math.round((amount - seconds) * 1e6) / 1000);
  }
  if (unit === "epoch-nanoseconds" && !Number.isSafeInteger(amount)) {
    return Math.floor(Math.round(amount / 1000) / 1000);
  }
  return Math.floor(amount / perMs);
}

/** A spreadsheet's serial date: days on the local clock since 30 December 1899. */
export function excelDaysMs(days: number, zone: TimeZone): number {
  const wallMs = Math.round((days - EXCEL_DAYS_AT_1970) * DAY_MS);
  return Number.isSafeInteger(wallMs) ? instantOf(zone, wallMs) : NaN;
}

/** Infers an epoch time's unit from its size, which works for times from March 1973 until 2286. */
export function readUnmarkedNumber(
  value: number | bigint,
  isText: boolean,
  zone: TimeZone,
): number {
  const amount = Number(value);
  const packedMs = mayBePackedDate(amount) ? readPackedDate(String(value), isText, zone) : NaN;
  if (!Number.isNaN(packedMs)) return packedMs;
  if (amount > EXCEL_DAYS_AT_1970 && amount < EXCEL_DAYS_AT_2100 && !Number.isInteger(amount)) {
    throw badTime(
      "is ambiguous: it looks like a spreadsheet's count of days. " +
        'Set timeFormat on the source to "excel-days", "epoch-seconds" or "epoch-milliseconds"',
    );
  }
  const size = Math.abs(amount);
  if (size >= 1e17) return epochMs(value, "epoch-nanoseconds");
  if (size >= 1e14) return epochMs(value, "epoch-microseconds");
  // Small numbers come from tests and examples, which count in milliseconds as durations do.
  return epochMs(value, size >= 1e8 && size < 1e10 ? "epoch-seconds" : "epoch-milliseconds");
}

/** 8, 12, 14 or 17 digits that start with a year from 1900 to 2099. */
function mayBePackedDate(amount: number): boolean {
  const year = amount / (amount < 1e8 ? 1e4 : amount < 1e12 ? 1e8 : amount < 1e14 ? 1e10 : 1e13);
  return year >= 1900 && year < 2100;
}

function readPackedDate(digits: string, isText: boolean, zone: TimeZone): number {
  const fields = PACKED_DATE.exec(digits)?.groups;
  if (!fields) return NaN;
  // 14 or 17 digits are a date, since as an epoch time they would lie centuries ahead. Eight digits
  // given as text are ISO 8601's short date.
  if (digits.length >= 14 || (isText && digits.length === 8)) return instantOfFields(fields, zone);
  if (Number.isNaN(wallClockOf(fields))) return NaN;
  const pattern = "yyyyMMddHHmm".slice(0, digits.length);
  throw badTime(
    `is ambiguous: its ${digits.length} digits may be a date or an epoch time. ` +
      `Set timeFormat on the source to "${pattern}" or "epoch-milliseconds"`,
  );
}
