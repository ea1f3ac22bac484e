import { invalidPipeline } from "../../errors.js";
import { describeType } from "../../values/describe.js";
import { type Count, type CountReader, countReaderOf, YEAR_1_MS } from "./counts.js";
import { readUnmarkedNumber } from "./epoch.js";
import { badTime, instantOfFields } from "./fields.js";
import { readCommonTime } from "./iso.js";
import { compileTimePattern } from "./pattern.js";
import { isReading, type TimeDetail, TimeReading } from "./reading.js";
import { listed, patternsFor } from "./suggest.js";
import { readTimeText, shapeOf, unreadable } from "./text.js";
import { timeZoneNamed, UTC, type TimeZone } from "./zone.js";

export interface TimeOptions {
  /**
   * A pattern such as "dd/MM/yyyy HH:mm:ss"; "iso"; or a unit: "epoch-seconds",
   * "epoch-milliseconds", "epoch-microseconds", "epoch-nanoseconds", "epoch-days", "excel-days",
   * "julian-days", "dotnet-ticks" or "windows-filetime". Of a list, the first that fits is used.
   */
  readonly timeFormat?: string | readonly string[] | undefined;
  /** The zone of time text that names none, such as "Europe/Copenhagen". The default is UTC. */
  readonly timeZone?: string | undefined;
}

const MAX_TEXT_CHARACTERS = 128;
const MAX_FORMATS = 16;
const END_OF_YEAR_9999_MS = 253_402_300_800_000;

type Value = string | number | bigint;
type Reader = (value: Value, detail: TimeDetail) => number;
/** Gives undefined for a value that is not of its shape. */
type Format = (value: Value, detail: TimeDetail) => number | undefined;

/**
 * The reader gives whole epoch milliseconds, or throws a BAD_EVENT_TIME Refusal. It takes a bare
 * value, or a TimeReading that holds one.
 */
export function createTimeReader(options: TimeOptions, where: string): (value: unknown) => number {
  const read = readerFor(options, where);
  // On a busy hub, neighbouring events often have the same time.
  const last = new TimeReading();
  let lastMs = NaN;
  return (given) => {
    const reading = isReading(given) ? given : undefined;
    const value = reading ? reading.value : given;
    if (typeof value !== "string" || value !== last.value) {
      last.value = last.doubt = undefined;
      last.finerNs = 0;
      lastMs = checkYear(value instanceof Date ? dateMs(value) : read(checkType(value), last));
      last.value = value;
    }
    if (reading) {
      reading.finerNs = last.finerNs;
      reading.doubt = last.doubt;
    }
    return lastMs;
  };
}

function checkYear(timeMs: number): number {
  // Adding zero turns -0 into 0.
  if (timeMs >= YEAR_1_MS && timeMs < END_OF_YEAR_9999_MS) return timeMs + 0;
  throw badTime(
    "is outside the years 1 to 9999. If it is an epoch time, state its unit in timeFormat",
  );
}

function readerFor({ timeFormat, timeZone }: TimeOptions, where: string): Reader {
  const zone = timeZone === undefined ? UTC : timeZoneNamed(timeZone, where);
  if (timeFormat === undefined) return unmarkedReader(zone);
  const names = formatNamesOf(timeFormat, where);
  const formats = names.map((name) => formatNamed(name, zone, where));
  return (value, detail) => {
    for (const format of formats) {
      detail.finerNs = 0;
      const timeMs = format(value, detail);
      if (timeMs !== undefined) return timeMs;
    }
    throw mismatch(tidy(String(value)), names);
  };
}

function formatNamesOf(timeFormat: unknown, where: string): string[] {
  const names: unknown[] = Array.isArray(timeFormat) ? Array.from(timeFormat) : [timeFormat];
  if (!names.every((name) => typeof name === "string") || names.length === 0) {
    throw invalidPipeline(
      where,
      'timeFormat must be text, such as "dd/MM/yyyy HH:mm:ss", or a list of such formats.',
    );
  }
  if (names.length > MAX_FORMATS) {
    throw invalidPipeline(where, `timeFormat can list ${MAX_FORMATS} formats at most.`);
  }
  // A value's shape picks its format. Going by whether the date exists would read 03/04 and 03/14
  // of one feed in different orders.
  const shapes = names.map(shapeOfFormat);
  const hidden = shapes.findIndex((shape, index) => shapes.indexOf(shape) < index);
  if (hidden < 0) return names;
  throw invalidPipeline(
    where,
    `timeFormat lists "${names[shapes.indexOf(shapes[hidden] as string)]}" and "${names[hidden]}", ` +
      "which fit the same values. Keep one, or tell the two apart in eventTime and return a Date.",
  );
}

function shapeOfFormat(name: string): string {
  if (countReaderOf(name)) return "a number";
  return name.replace(/'[^']*'|([a-zA-Z])\1*/g, (piece) =>
    /^(MM?|dd?|DD?|yy|YY|HH?|hh?|mm?|ss?)$/.test(piece) ? "#" : piece,
  );
}

function formatNamed(name: string, zone: TimeZone, where: string): Format {
  if (name === "iso") return isoFormat(zone);
  const readCount = countReaderOf(name);
  return readCount ? countFormat(readCount, zone) : patternFormat(name, zone, where);
}

function unmarkedReader(zone: TimeZone): Reader {
  return (value, detail) => {
    if (typeof value !== "string") return readUnmarkedNumber(value, false, zone, detail);
    const commonMs = readCommonTime(value, zone, detail);
    if (!Number.isNaN(commonMs)) return commonMs;
    const text = tidy(value);
    const count = countIn(text);
    if (count !== undefined) return readUnmarkedNumber(count, true, zone, detail);
    const timeMs = readTimeText(text, zone, detail);
    if (Number.isNaN(timeMs)) throw unreadable(text);
    return timeMs;
  };
}

/** ISO 8601, and the other text that has only one meaning. A bare number has several. */
function isoFormat(zone: TimeZone): Format {
  return (value, detail) => {
    if (typeof value !== "string") return undefined;
    let timeMs = readCommonTime(value, zone, detail);
    if (Number.isNaN(timeMs)) timeMs = readTimeText(tidy(value), zone, detail);
    return Number.isNaN(timeMs) ? undefined : timeMs;
  };
}

function countFormat(read: CountReader, zone: TimeZone): Format {
  return (value, detail) => {
    const count = typeof value === "string" ? countIn(tidy(value)) : value;
    return count === undefined ? undefined : read(count, zone, detail);
  };
}

function patternFormat(pattern: string, zone: TimeZone, where: string): Format {
  const expression = compileTimePattern(pattern, where);
  return (value, detail) => {
    const fields = expression.exec(tidy(String(value)))?.groups;
    return fields && instantOfFields(fields, zone, detail);
  };
}

function mismatch(text: string, names: readonly string[]): Error {
  const fitting = isIso(text) ? ["iso"] : patternsFor(text);
  // Of two orders of day and month, the one that the source already uses is meant.
  const isLike = (pattern: string) => names.some((name) => name[0] === pattern[0]);
  const offered = fitting.some(isLike) ? fitting.filter(isLike) : fitting;
  return badTime(
    `is shaped like ${shapeOf(text)}, which does not fit timeFormat ${listed(names)}. ` +
      (offered.length > 0
        ? `It fits ${listed(offered)}, and timeFormat can be a list`
        : "Correct timeFormat, or convert the value in eventTime"),
  );
}

function isIso(text: string): boolean {
  try {
    return isoFormat(UTC)(text, new TimeReading()) !== undefined;
  } catch {
    return false;
  }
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

function countIn(text: string): Count | undefined {
  const match = /^-?(\d+)(\.\d+)?(e\+?\d\d?)?$/i.exec(text);
  if (!match) return undefined;
  const [, whole = "", fraction, exponent] = match;
  if (exponent !== undefined) return Number(text);
  if (fraction !== undefined) return text;
  return whole.length >= 16 ? BigInt(text) : Number(text);
}
