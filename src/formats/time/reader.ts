import { invalidPipeline } from "../../errors.js";
import { describeType } from "../../values/describe.js";
import { epochMs, excelDaysMs, isEpochUnit, readUnmarkedNumber } from "./epoch.js";
import { badTime, instantOfFields } from "./fields.js";
import { readCommonTime } from "./iso.js";
import { compileTimePattern } from "./pattern.js";
import { readTimeText, shapeOf } from "./text.js";
import { timeZoneNamed, UTC, type TimeZone } from "./zone.js";

export interface TimeOptions {
  /**
   * A pattern such as "dd/MM/yyyy HH:mm:ss", or "epoch-seconds", "epoch-milliseconds",
   * "epoch-microseconds", "epoch-nanoseconds" or "excel-days". Needed only for ambiguous times.
   */
  readonly timeFormat?: string | undefined;
  /** The zone of time text that names none, such as "Europe/Copenhagen". The default is UTC. */
  readonly timeZone?: string | undefined;
}

const MAX_TEXT_CHARACTERS = 128;
const START_OF_YEAR_1_MS = -62_135_596_800_000;
const END_OF_YEAR_9999_MS = 253_402_300_800_000;

type Reader = (value: string | number | bigint) => number;

/** The reader gives whole epoch milliseconds, or throws a BAD_EVENT_TIME Refusal. */
export function createTimeReader(options: TimeOptions, where: string): (value: unknown) => number {
  const read = readerFor(options, where);
  const readChecked = (value: unknown): number => {
    const timeMs = value instanceof Date ? dateMs(value) : read(checkType(value));
    // Adding zero turns -0 into 0.
    if (timeMs >= START_OF_YEAR_1_MS && timeMs < END_OF_YEAR_9999_MS) return timeMs + 0;
    throw badTime(
      "is outside the years 1 to 9999. If it is an epoch time, state its unit in timeFormat",
    );
  };
  // On a busy hub, neighbouring events often have the same time.
  let last: { readonly text: string; readonly timeMs: number } | undefined;
  return (value) => {
    if (typeof value !== "string") return readChecked(value);
    if (value !== last?.text) last = { text: value, timeMs: readChecked(value) };
    return last.timeMs;
  };
}

function readerFor({ timeFormat, timeZone }: TimeOptions, where: string): Reader {
  const zone = timeZone === undefined ? UTC : timeZoneNamed(timeZone, where);
  if (timeFormat === undefined) return unmarkedReader(zone);
  if (typeof timeFormat !== "string") {
    throw invalidPipeline(where, 'timeFormat must be text, such as "dd/MM/yyyy HH:mm:ss".');
  }
  if (isEpochUnit(timeFormat))
    return numberReader(timeFormat, (amount) => epochMs(amount, timeFormat));
  if (timeFormat === "excel-days")
    return numberReader(timeFormat, (days) => excelDaysMs(Number(days), zone));
  return patternReader(timeFormat, zone, where);
}

function unmarkedReader(zone: TimeZone): Reader {
  return (value) => {
    if (typeof value !== "string") return readUnmarkedNumber(value, false, zone);
    const timeMs = readCommonTime(value, zone);
    if (!Number.isNaN(timeMs)) return timeMs;
    const text = tidy(value);
    const amount = numberIn(text);
    return amount === undefined ? readTimeText(text, zone) : readUnmarkedNumber(amount, true, zone);
  };
}

function numberReader(format: string, toMs: (amount: number | bigint) => number): Reader {
  return (value) => {
    const amount = typeof value === "string" ? numberIn(tidy(value)) : value;
    if (amount === undefined) throw mismatch(String(value), format);
    return toMs(amount);
  };
}

function patternReader(pattern: string, zone: TimeZone, where: string): Reader {
  const expression = compileTimePattern(pattern, where);
  return (value) => {
    const text = tidy(String(value));
    const fields = expression.exec(text)?.groups;
    if (!fields) throw mismatch(text, pattern);
    return instantOfFields(fields, zone);
  };
}

function mismatch(text: string, format: string): Error {
  return badTime(
    `is shaped like ${shapeOf(text)}, which does not fit timeFormat "${format}". ` +
      "Correct timeFormat, or convert the value in eventTime",
  );
}

function dateMs(date: Date): number {
  const timeMs = date.getTime();
  if (Number.isNaN(timeMs)) throw wrongType(date);
  return timeMs;
}

function checkType(value: unknown): string | number | bigint {
  if (typeof value === "string") {
    if (value.length <= MAX_TEXT_CHARACTERS) return value;
    throw badTime(
      `is text of over ${MAX_TEXT_CHARACTERS} characters. Check which field eventTime reads`,
    );
  }
  if (typeof value === "bigint" || (typeof value === "number" && Number.isFinite(value))) {
    return value;
  }
  throw wrongType(value);
}

function wrongType(value: unknown): Error {
  const remedy =
    value === undefined
      ? "Check the field's name in eventTime"
      : "Make eventTime return a Date, an epoch number or time text";
  return badTime(`is ${describeType(value)}. ${remedy}`);
}

function tidy(value: string): string {
  const text = value.trim().replace(/\s+/g, " ");
  if (text === "") throw wrongType(text);
  return text;
}

function numberIn(text: string): number | bigint | undefined {
  if (!/^-?\d+(\.\d+)?(e\+?\d\d?)?$/i.test(text)) return undefined;
  return /^-?\d{16,}$/.test(text) ? BigInt(text) : Number(text);
}
