// Advice for time text that was refused. A pattern is offered only if it reads that very text.
import {
  HALF_OF_DAY,
  instantOfFields,
  MONTH_NAME,
  type TimeFields,
  WEEKDAY_NAME,
  ZONE,
} from "./fields.js";
import { compileTimePattern } from "./pattern.js";
import { UTC } from "./zone.js";

const MARK = "[-/., ]{1,2}";
const PART = `\\d{4}|\\d\\d?|${MONTH_NAME}`;
const DATE = `(${PART})(${MARK})(${PART})(${MARK})(${PART})`;
const SECONDS = "(?:([:.])\\d\\d(?:([.,:])(\\d{1,9}))?)?";
const CLOCK = `(t|[-_:, ]{1,3}| at )\\d\\d?([:.])\\d\\d${SECONDS}(?:( ?)(?:${HALF_OF_DAY}))?`;
const LAYOUT = new RegExp(
  `^(?:(?:${WEEKDAY_NAME})(\\.?,? ))?${DATE}(?:${CLOCK})?(?:( ?)(?:${ZONE}))?$`,
  "i",
);

/** The usual orders of a date's parts. */
const ORDERS = ["dMy", "Mdy", "yMd"];

/** The patterns that read this text, likeliest first. Its white space is already single spaces. */
export function patternsFor(text: string): string[] {
  const match = LAYOUT.exec(text);
  if (!match) return [];
  const [, afterWeekday, first, firstMark, second, secondMark, third, ...rest] = match;
  const [beforeZone] = rest.splice(-1);
  const before = afterWeekday === undefined ? "" : `EEE${afterWeekday}`;
  const after = clockPattern(rest) + (beforeZone === undefined ? "" : `${beforeZone}X`);
  return ORDERS.map((order) => {
    const [a, b, c] = [first, second, third].map((part = "", at) => lettersOf(order[at], part));
    return `${before}${a}${firstMark}${b}${secondMark}${c}${after}`;
  }).filter((pattern) => reads(pattern, text));
}

/** Such as `"dd/MM/yyyy" or "MM/dd/yyyy"`. */
export function listed(formats: readonly string[]): string {
  return formats.map((format) => `"${format}"`).join(" or ");
}

function lettersOf(field: string | undefined, part: string): string {
  if (field === "y") return part.length === 4 ? "yyyy" : "yy";
  if (field === "d") return "dd";
  return /^\d/.test(part) ? "MM" : "MMM";
}

function clockPattern(marks: readonly (string | undefined)[]): string {
  const [beforeHour, beforeMinute, beforeSecond, beforeFraction, fraction = "", beforeHalf] = marks;
  if (beforeHour === undefined) return "";
  return (
    beforeHour.replace(/^t$/, "T").replace(/at/i, "'at'") +
    `${beforeHalf === undefined ? "HH" : "hh"}${beforeMinute}mm` +
    (beforeSecond === undefined ? "" : `${beforeSecond}ss`) +
    (beforeFraction === undefined ? "" : beforeFraction + "S".repeat(fraction.length)) +
    (beforeHalf === undefined ? "" : `${beforeHalf}a`)
  );
}

function reads(pattern: string, text: string): boolean {
  const fields: TimeFields | undefined = compileTimePattern(pattern, "").exec(text)?.groups;
  if (fields === undefined) return false;
  try {
    instantOfFields(fields, UTC, { finerNs: 0, doubt: undefined });
    return true;
  } catch {
    return false;
  }
}
