import { invalidPipeline } from "../../errors.js";
import { DAY_MS } from "../../formats/time/zone.js";
import { type Duration, durationMs } from "../../options/duration.js";

/** A duration, or whole weeks, months or years, such as "2w", "3mo" or "1y". */
export type Period = Duration | `${number}${"w" | "mo" | "y"}`;

export const WEEK_MS = 7 * DAY_MS;

/** As far as a duration goes. */
const MAX_YEARS = 1000;

const CALENDAR_UNITS = {
  w: { unit: "ms", each: WEEK_MS, most: MAX_YEARS * 52 },
  mo: { unit: "months", each: 1, most: MAX_YEARS * 12 },
  y: { unit: "months", each: 12, most: MAX_YEARS },
} as const;

/** Months differ in length, so they cannot be turned into milliseconds. */
export interface Length {
  readonly amount: number;
  readonly unit: "ms" | "months";
  readonly isWeeks: boolean;
}

/** `where` names the option, for the message. */
export function lengthOf(period: Period, where: string, minimum = 1): Length {
  const [, digits, name] = /^([\d.]+)(w|mo|y)$/.exec(String(period)) ?? [];
  if (name === undefined && /^[\d.]+ ?(w|mo|y|M$|q)/.test(String(period))) {
    throw invalidPipeline(where, `write "1w", "1mo", "3mo" or "1y", not "${period}".`);
  }
  if (name === undefined) {
    return { amount: durationMs(period as Duration, where, minimum), unit: "ms", isWeeks: false };
  }
  const { unit, each, most } = CALENDAR_UNITS[name as keyof typeof CALENDAR_UNITS];
  const count = Number(digits);
  if (Number.isInteger(count) && count >= minimum && count <= most) {
    return { amount: count * each, unit, isWeeks: name === "w" };
  }
  throw invalidPipeline(
    where,
    `"${period}" is not a whole number from ${minimum} to ${most} of weeks, months or years. ` +
      'Write text such as "2w", "18mo" or "1y".',
  );
}

export function signedLengthOf(period: Period, where: string): Length {
  if (!String(period).startsWith("-")) return lengthOf(period, where, 0);
  const positive = typeof period === "number" ? -period : (String(period).slice(1) as Period);
  const length = lengthOf(positive, where, 0);
  return { ...length, amount: 0 - length.amount };
}
