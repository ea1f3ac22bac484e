import fc from "fast-check";
import { pipeline } from "onceflow";
import { expect, test } from "vitest";
import { createTimeReader } from "../../src/formats/time/reader.js";
import { TimeReading } from "../../src/formats/time/reading.js";
import { Item } from "../../src/operators/runtime/item.js";
import { stamperFor } from "../../src/operators/stateless/source-time.js";
import { sourceSettingsOf } from "../../src/pipeline/source-options.js";

const MINUTE = Date.UTC(2001, 0, 31, 6, 2);
const DAY = Date.UTC(2026, 2, 1);
const ticksAt = (ms) => BigInt(ms) * 10_000n + 621_355_968_000_000_000n;
const fileTimeAt = (ms) => BigInt(ms) * 10_000n + 116_444_736_000_000_000n;

function readWith(reader, value) {
  const reading = Object.assign(new TimeReading(), { value });
  return [reader(reading), reading.finerNs];
}

const read = (value, timeFormat, timeZone) =>
  readWith(createTimeReader({ timeFormat, timeZone }, "source"), value);

function reasonOf(value, timeFormat) {
  try {
    return `read as ${read(value, timeFormat)}`;
  } catch (error) {
    return error.message;
  }
}

test.each([
  ["2001-01-31T06:02:00.1204567Z", undefined, 456_700],
  ["2001-01-31T07:02:00.1204567891+01:00", undefined, 456_789],
  ["31 Jan 2001 06:02:00,1204", undefined, 400_000],
  ["31/01/2001 06:02:00.120456", "dd/MM/yyyy HH:mm:ss.SSSSSS", 456_000],
  ["2001-01-31 06:02:00.1204", "iso", 400_000],
  [MINUTE / 1000 + 0.120456, undefined, 456_000],
  [`${MINUTE / 1000}.120456789`, undefined, 456_789],
  [MINUTE + 120.25, undefined, 250_000],
  [MINUTE + 120.9998, undefined, 999_000],
  [MINUTE * 1000 + 120_456, undefined, 456_000],
  [`${MINUTE + 120}456789`, undefined, 456_789],
  [BigInt(MINUTE) * 1_000_000n + 120_456_789n, "epoch-nanoseconds", 456_789],
  [MINUTE * 1e6 + 120_456_000, "epoch-nanoseconds", 456_000],
  [ticksAt(MINUTE + 120) + 4567n, "dotnet-ticks", 456_700],
  [Number(ticksAt(MINUTE + 120)), "dotnet-ticks", 0],
  [`${fileTimeAt(MINUTE + 120) + 4567n}`, "windows-filetime", 456_700],
])("%s keeps its finer digits", (value, timeFormat, finerNs) => {
  expect(read(value, timeFormat)).toEqual([MINUTE + 120, finerNs]);
});

test("an instant is the same in every spelling, before 1970 too", () => {
  const property = fc.property(fc.bigInt(-(10n ** 15n), 4n * 10n ** 15n), (micros) => {
    const rest = ((micros % 1000n) + 1000n) % 1000n;
    const ms = Number((micros - rest) / 1000n);
    const iso = new Date(ms).toISOString().replace("Z", `${rest}`.padStart(3, "0"));
    const size = `${micros < 0n ? -micros : micros}`.padStart(7, "0");
    const seconds = `${micros < 0n ? "-" : ""}${size.slice(0, -6)}.${size.slice(-6)}`;
    for (const [value, timeFormat] of [
      [iso],
      [` ${iso}`],
      [seconds, "epoch-seconds"],
      [Number(seconds), "epoch-seconds"],
      [Number(micros), "epoch-microseconds"],
      [micros * 1000n, "epoch-nanoseconds"],
      [ticksAt(0) + micros * 10n, "dotnet-ticks"],
    ]) {
      expect(read(value, timeFormat)).toEqual([ms, Number(rest) * 1000]);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("one value's finer digits do not reach the next", () => {
  const reader = createTimeReader({}, "source");
  const fine = "2001-01-31T06:02:00.0004Z";
  const values = [fine, fine, new Date(MINUTE), fine, MINUTE, fine, "2001-01-31T06:02Z"];
  const found = values.map((value) => readWith(reader, value)[1] / 100_000);
  expect(found).toEqual([4, 4, 0, 4, 0, 4, 0]);
});

test.each([
  [20513, "epoch-days", undefined, DAY],
  ["20513.5", "epoch-days", undefined, DAY + 43_200_000],
  [20513, "epoch-days", "Europe/Copenhagen", DAY - 3_600_000],
  [2_461_100.5, "julian-days", "Europe/Copenhagen", DAY],
  [ticksAt(DAY), "dotnet-ticks", undefined, DAY],
  [ticksAt(DAY), "dotnet-ticks", "Europe/Copenhagen", DAY - 3_600_000],
  [fileTimeAt(DAY), "windows-filetime", "Europe/Copenhagen", DAY],
])("%s as %s in %s", (value, timeFormat, timeZone, timeMs) => {
  expect(read(value, timeFormat, timeZone)).toEqual([timeMs, 0]);
});

function noticesOf(values, timeFormat) {
  const source = sourceSettingsOf("in", { eventTime: (value) => value, timeFormat });
  const origin = { source: "in", partition: "0", event: { sequenceNumber: 7, enqueuedAtMs: DAY } };
  const notices = [];
  for (const value of values) {
    const stamp = stamperFor(source, { warn: (message) => notices.push(message) });
    expect(stamp(value, undefined, origin, 0, 1)).toBeInstanceOf(Item);
  }
  return notices;
}

test.each([
  [20513, '"epoch-days"'],
  ["46082", '"excel-days"'],
  [2_461_100.5, '"julian-days"'],
  [ticksAt(DAY), '"dotnet-ticks"'],
  [Number(ticksAt(DAY)), '"dotnet-ticks"'],
  [fileTimeAt(DAY), '"windows-filetime"'],
])("unasked, %s is read as before, with one notice that names %s", (value, format) => {
  const notices = noticesOf([value, value]);
  expect(notices).toEqual([expect.stringContaining(format)]);
  expect(notices[0]).toMatch(/^The time of in\/0\/7 was read as 19[79]/);
});

test("ordinary times, and those whose unit is stated, get no notice", () => {
  expect(noticesOf([0, 5000, DAY, DAY / 1000, BigInt(DAY) * 1_000_000n, "2026-03-01"])).toEqual([]);
  expect(noticesOf([20513], "epoch-milliseconds")).toEqual([]);
});

test("a list of formats reads a feed of several spellings", () => {
  const formats = ["iso", "M/d/yyyy h:mm:ss a", "M/d/yyyy h:mm:ss a X", "epoch-seconds"];
  const timeMs = Date.UTC(2026, 2, 14, 13, 21, 5);
  for (const value of [
    "2026-03-14T13:21:05Z",
    "3/14/2026 1:21:05 PM",
    "3/14/2026 2:21:05 PM +01:00",
    timeMs / 1000,
  ]) {
    expect(read(value, formats)).toEqual([timeMs, 0]);
  }
  expect(reasonOf("14/3/2026 1:21:05 PM", formats)).toContain("does not exist");
  expect(reasonOf("3/4/2026 13:21", formats)).toContain('It fits "MM/dd/yyyy HH:mm", and');
  expect(reasonOf("2026-03-14", formats.slice(1))).toContain('It fits "iso"');
});

test.each([
  [[], "must be text"],
  [["iso", 5], "must be text"],
  [["iso", "epoch"], "unknown letters"],
  [["dd/MM/yyyy", "M/d/yyyy"], "fit the same values"],
  [["epoch-days", "iso", "dotnet-ticks"], "fit the same values"],
  [Array.from({ length: 17 }, (_, index) => `yyyy'${index}'`), "16 formats at most"],
])("timeFormat %j is refused at once", (timeFormat, words) => {
  const build = (p) => p.eventHub("in", { eventTime: (e) => e.at, timeFormat });
  expect(() => pipeline("app", build)).toThrow(words);
});

test("every suggested pattern reads the text, and one of them rightly", () => {
  const dates = [
    "3/14/2026",
    "14.03.2026",
    "03-14-26",
    "14-Mar-26",
    "Sat, 14/03/2026",
    "Mar 14, 26",
  ];
  const clocks = [" 1:21:05 PM", " 13:21:05", "T13:21:05.000", ", 1:21:05pm", " at 13.21.05"];
  const timeMs = Date.UTC(2026, 2, 14, 13, 21, 5);
  for (const date of dates) {
    for (const clock of clocks) {
      for (const zone of ["", " +00:00", "+0000", " UTC"]) {
        const text = date + clock + zone;
        const patterns = reasonOf(text).match(/(?<=")[^"]*yy[^"]*(?=")/g) ?? [];
        const times = patterns.map((pattern) => read(text, pattern)[0]);
        expect(times, text).toContain(timeMs);
      }
    }
  }
});
