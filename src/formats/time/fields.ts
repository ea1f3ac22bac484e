import { Refusal } from "../../errors.js";
import { finerNsOf, type TimeDetail } from "./reading.js";
import { DAY_MS, findTimeZone, instantOf, type TimeZone } from "./zone.js";

/** The pieces of a written time, as the named groups of a regular expression give them. */
export type TimeFields = Partial<
  Record<
    "year" | "month" | "day" | "hour" | "minute" | "second" | "fraction" | "half" | "zone",
    string
  >
>;

export const MONTH_NAME =
  "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|" +
  "sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?";
export const WEEKDAY_NAME =
  "mon(?:day)?|tue(?:s|sday)?|wed(?:nesday)?|thu(?:rs?|rsday)?|fri(?:day)?|sat(?:urday)?|sun(?:day)?";
export const HALF_OF_DAY = "[ap]\\.?m\\.?";
export const ZONE =
  "(?:utc|gmt)? ?[+-]\\d\\d?(?::?\\d\\d)?|[a-z]+(?:/[a-z][\\w+-]*){1,2}|z|ut|[a-z]{3,5}";

const MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const DAYS_BEFORE_MONTH = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365];
const DAYS_FROM_YEAR_1_TO_1970 = 719_162;

/** CST, IST, BST and the like are left out: each names several zones in common use. */
const HOURS_BY_ABBREVIATION = new Map(
  Object.entries({
    ...{ z: 0, ut: 0, utc: 0, gmt: 0, wet: 0, west: 1, cet: 1, cest: 2, eet: 2, eest: 3, jst: 9 },
    ...{ est: -5, edt: -4, mst: -7, mdt: -6, pst: -8, pdt: -7 },
  }),
);

export function badTime(reason: string): Refusal {
  return new Refusal("BAD_EVENT_TIME", `the event time ${reason}`);
}

/** Midnight of a date as epoch milliseconds, or NaN if the calendar has no such date. */
export function midnightMs(year: number, month: number, day: number): number {
  if (!(year >= 1 && month >= 1 && month <= 12 && day >= 1)) return NaN;
  const leapDay = year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0) ? 1 : 0;
  const dayOfYear = DAYS_BEFORE_MONTH[month - 1]! + (month > 2 ? leapDay : 0) + day - 1;
  if (dayOfYear >= DAYS_BEFORE_MONTH[month]! + (month > 1 ? leapDay : 0)) return NaN;
  const years = year - 1;
  const leapDays = ((years / 4) | 0) - ((years / 100) | 0) + ((years / 400) | 0);
  return (years * 365 + leapDays + dayOfYear - DAYS_FROM_YEAR_1_TO_1970) * DAY_MS;
}

/** `zone` applies when the fields name none. */
export function instantOfFields(fields: TimeFields, zone: TimeZone, detail: TimeDetail): number {
  const wallMs = wallClockOf(fields);
  if (Number.isNaN(wallMs)) {
    throw badTime(
      "names a date or a time of day that does not exist. Correct it at the sender, or set " +
        "timeFormat to the order that its parts are in",
    );
  }
  detail.finerNs = finerNsOf(fields.fraction);
  if (fields.zone === undefined) return instantOf(zone, wallMs);
  const name = fields.zone.toLowerCase();
  const named = name.includes("/") ? findTimeZone(name) : undefined;
  return named ? instantOf(named, wallMs) : wallMs - offsetMsOf(name);
}

/** NaN if there is no such date or time of day. */
export function wallClockOf(fields: TimeFields): number {
  const { year = "", month = "1", day = "1" } = fields;
  // Two-digit years follow POSIX: 69 is 1969, and 68 is 2068.
  const century = year.length > 2 ? 0 : Number(year) >= 69 ? 1900 : 2000;
  const monthNumber = Number(month) || MONTHS.indexOf(month.slice(0, 3).toLowerCase()) + 1;
  return midnightMs(century + Number(year), monthNumber, Number(day)) + timeOfDayMs(fields);
}

function timeOfDayMs(fields: TimeFields): number {
  let hour = Number(fields.hour ?? 0);
  const minute = Number(fields.minute ?? 0);
  const second = Number(fields.second ?? 0);
  if (fields.half !== undefined) {
    if (hour > 12) return NaN;
    hour = (hour % 12) + (/^p/i.test(fields.half) ? 12 : 0);
  }
  const fractionMs = Number((fields.fraction ?? "").slice(0, 3).padEnd(3, "0"));
  const ms = ((hour * 60 + minute) * 60 + second) * 1000 + fractionMs;
  // ISO 8601 allows 24:00:00 and a leap second. Both run on into what follows.
  const exists = minute < 60 && second <= (minute === 59 ? 60 : 59) && (hour < 24 || ms === DAY_MS);
  return exists ? ms : NaN;
}

function offsetMsOf(zone: string): number {
  const [, sign, hours, minutes = 0] = /^(?:utc|gmt)? ?([+-])(\d\d?):?(\d\d)?$/.exec(zone) ?? [];
  if (Number(hours) <= 18 && Number(minutes) < 60) {
    return (sign === "-" ? -1 : 1) * (Number(hours) * 60 + Number(minutes)) * 60_000;
  }
  const known = HOURS_BY_ABBREVIATION.get(zone);
  if (known !== undefined) return known * 3_600_000;
  throw badTime(
    "ends in a zone that is unknown or has several meanings, as CST and IST do. Send an offset " +
      "such as +01:00, or cut the zone off in eventTime and set timeZone",
  );
}
