import type { Refusal } from "../../errors.js";
import { badTime, HALF_OF_DAY, instantOfFields, MONTH_NAME, WEEKDAY_NAME, ZONE } from "./fields.js";
import type { TimeDetail } from "./reading.js";
import { listed, patternsFor } from "./suggest.js";
import type { TimeZone } from "./zone.js";

const YEAR = "(?<year>\\d{4})";
const MONTH = `(?<month>${MONTH_NAME})\\.?`;
const DAY = "(?<day>\\d\\d?)(?:st|nd|rd|th)?";
const WEEKDAY = `(?:(?:${WEEKDAY_NAME})\\.?,? )?`;
const SECONDS = "(?<second>\\d\\d)(?:[.,](?<fraction>\\d+))?";
const CLOCK = `(?<hour>\\d\\d?):(?<minute>\\d\\d)(?::${SECONDS})?(?: ?(?<half>${HALF_OF_DAY}))?`;
const COMPACT_CLOCK = `(?<hour>\\d\\d)(?:(?<minute>\\d\\d)(?:${SECONDS})?)?`;
const IN_ZONE = `(?: ?(?<zone>${ZONE}))?`;
const THEN_CLOCK = `(?:(?:[t_:]|,? | at )${CLOCK})?${IN_ZONE}`;
const NUMERIC_DATE = `${YEAR}(?<mark>[-/.:])(?<month>\\d\\d?)\\k<mark>(?<day>\\d\\d?)`;
const COMPACT_DATE = `${YEAR}(?<month>\\d\\d)(?<day>\\d\\d)`;

/** Every spelling here has only one possible meaning. */
const SPELLINGS = [
  // A date alone takes no numeric offset: "2001-01-31-06" more likely ends in an hour.
  `${NUMERIC_DATE}(?![+-])${THEN_CLOCK}`,
  `${NUMERIC_DATE}[t ]${COMPACT_CLOCK}${IN_ZONE}`,
  `${COMPACT_DATE}[t _-]${COMPACT_CLOCK}${IN_ZONE}`,
  `${COMPACT_DATE}[t ]${CLOCK}${IN_ZONE}`,
  `${WEEKDAY}${DAY}\\.?[-/ ]?${MONTH},?[-/ ]?${YEAR}${THEN_CLOCK}`,
  `${WEEKDAY}${MONTH}[-/ ]${DAY},?[-/ ]${YEAR}${THEN_CLOCK}`,
  `${WEEKDAY}${MONTH} ${DAY} ${CLOCK}${IN_ZONE} ${YEAR}`,
  `${YEAR}[-/ ]${MONTH}[-/ ]${DAY}${THEN_CLOCK}`,
  `${YEAR}[-/](?<month>\\d\\d)`,
  `${MONTH}[- ]${YEAR}`,
].map((source) => new RegExp(`^${source}$`, "i"));

/**
 * JavaScript, Java and Go write the zone's name after the offset. The offset is enough, so the name
 * is ignored.
 */
const NAME_AFTER_OFFSET =
  /(:\d\d(?:\.\d+)? ?(?:gmt)?(?:z|[+-]\d\d:?\d\d))(?: \(.*\)|\[.*\]| [a-z]{3,5})$/i;
const DOT_NET_DATE = /^\\?\/Date\((-?\d{1,16})(?:[+-]\d{4})?\)\\?\/$/;
const YEAR_NOT_FIRST = new RegExp(`^\\d\\d?([-/. ])(?:\\d\\d?|${MONTH_NAME})\\1\\d\\d`, "i");

/**
 * Reads the spellings that need no `timeFormat`, and gives NaN for any other. The text's white
 * space is already single spaces.
 */
export function readTimeText(text: string, zone: TimeZone, detail: TimeDetail): number {
  const bare = text.replace(NAME_AFTER_OFFSET, "$1");
  for (const spelling of SPELLINGS) {
    const fields = spelling.exec(bare)?.groups;
    if (fields) return instantOfFields(fields, zone, detail);
  }
  return Number(DOT_NET_DATE.exec(text)?.[1]);
}

/** Shows how a time is laid out without showing what the event holds. */
export function shapeOf(text: string): string {
  return `"${text
    .slice(0, 40)
    .replace(/\d/g, "#")
    .replace(/[^# ,./:+-]/g, "a")}"`;
}

export function unreadable(text: string): Refusal {
  const patterns = listed(patternsFor(text));
  const remedy =
    patterns === ""
      ? "Send ISO 8601, or describe it with a pattern in timeFormat"
      : `Set timeFormat on the source to ${patterns}. ` +
        'If the feed has several spellings, give a list, in which "iso" stands for ISO 8601';
  // Even 31/01/2001, which can be read only one way, is refused. Otherwise the pipeline would seem
  // to work, and then fail on the first 12 days of each month.
  return badTime(
    YEAR_NOT_FIRST.test(text)
      ? `is ambiguous: text shaped like ${shapeOf(text)} does not say which part is the day. ${remedy}`
      : `is text shaped like ${shapeOf(text)}, which is no spelling that we know. ${remedy}`,
  );
}
