// Numbers that come with no `timeFormat` to give their unit.
import {
  type Count,
  COUNT_FORMATS,
  EXCEL_DAYS_AT_1970,
  YEAR_1_MS,
  YEAR_1601_MS,
} from "./counts.js";
import { badTime, instantOfFields, wallClockOf } from "./fields.js";
import type { TimeDetail } from "./reading.js";
import type { TimeZone } from "./zone.js";

const EXCEL_DAYS_AT_2100 = 73_051;
const YEAR_2000_MS = Date.UTC(2000, 0);
const YEAR_2100_MS = Date.UTC(2100, 0);
const TICKS_PER_MS = 10_000;

/** Where other counts fall for the dates of this century. Those are read, as they always were. */
const DOUBTS = [
  doubt(10_957, EXCEL_DAYS_AT_2100, "milliseconds", "a count of days", [
    "epoch-days",
    "excel-days",
  ]),
  doubt(2_451_544, 2_488_070, "milliseconds", "a Julian day", ["julian-days"]),
  doubt(...ticksSince(YEAR_1601_MS), "nanoseconds", "a Windows file time", ["windows-filetime"]),
  doubt(...ticksSince(YEAR_1_MS), "nanoseconds", "a count of .NET ticks", ["dotnet-ticks"]),
];

const PACKED_DATE =
  /^(?<year>\d{4})(?<month>\d\d)(?<day>\d\d)(?:(?<hour>\d\d)(?<minute>\d\d)(?:(?<second>\d\d)(?<fraction>\d{3})?)?)?$/;

/** Infers an epoch time's unit from its size, which works for times from March 1973 until 2286. */
export function readUnmarkedNumber(
  count: Count,
  isText: boolean,
  zone: TimeZone,
  detail: TimeDetail,
): number {
  const amount = Number(count);
  if (mayBePackedDate(amount)) {
    const digits = String(typeof count === "bigint" ? count : amount);
    const packedMs = readPackedDate(digits, isText, zone, detail);
    if (!Number.isNaN(packedMs)) return packedMs;
  }
  if (amount > EXCEL_DAYS_AT_1970 && amount < EXCEL_DAYS_AT_2100 && !Number.isInteger(amount)) {
    throw badTime(
      "is ambiguous: it looks like a spreadsheet's count of days. " +
        'Set timeFormat on the source to "excel-days", "epoch-seconds" or "epoch-milliseconds"',
    );
  }
  const size = Math.abs(amount);
  if (size < 1e8 || size >= 1e17) {
    detail.doubt = DOUBTS.find(({ from, before }) => amount >= from && amount < before)?.text;
  }
  if (size >= 1e17) return COUNT_FORMATS["epoch-nanoseconds"](count, zone, detail);
  if (size >= 1e14) return COUNT_FORMATS["epoch-microseconds"](count, zone, detail);
  if (size >= 1e8 && size < 1e10) return COUNT_FORMATS["epoch-seconds"](count, zone, detail);
  // Small numbers come from tests and examples, which count in milliseconds as durations do.
  return COUNT_FORMATS["epoch-milliseconds"](count, zone, detail);
}

function doubt(from: number, before: number, unit: string, what: string, formats: string[]) {
  const text =
    `as epoch ${unit}, but it may be ${what}. If so, set timeFormat on the source to ` +
    `"${formats.join('" or "')}"; if not, "epoch-${unit}" ends this notice`;
  return { from, before, text };
}

function ticksSince(startMs: number): [from: number, before: number] {
  return [(YEAR_2000_MS - startMs) * TICKS_PER_MS, (YEAR_2100_MS - startMs) * TICKS_PER_MS];
}

/** 8, 12, 14 or 17 digits that start with a year from 1900 to 2099. */
function mayBePackedDate(amount: number): boolean {
  const year = amount / (amount < 1e8 ? 1e4 : amount < 1e12 ? 1e8 : amount < 1e14 ? 1e10 : 1e13);
  return year >= 1900 && year < 2100;
}

function readPackedDate(
  digits: string,
  isText: boolean,
  zone: TimeZone,
  detail: TimeDetail,
): number {
  const fields = PACKED_DATE.exec(digits)?.groups;
  if (!fields) return NaN;
  // 14 or 17 digits are a date, since as an epoch time they would lie centuries ahead. Eight digits
  // given as text are ISO 8601's short date.
  if (digits.length >= 14 || (isText && digits.length === 8))
    return instantOfFields(fields, zone, detail);
  if (Number.isNaN(wallClockOf(fields))) return NaN;
  const pattern = "yyyyMMddHHmm".slice(0, digits.length);
  throw badTime(
    `is ambiguous: its ${digits.length} digits may be a date or an epoch time. ` +
      `Set timeFormat on the source to "${pattern}" or "epoch-milliseconds"`,
  );
}
