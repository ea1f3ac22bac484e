import fc from "fast-check";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { createTimeReader } from "../../src/formats/time/reader.js";

const read = (value, options = {}) => createTimeReader(options, "source")(value);
const refusal = (words) =>
  expect.objectContaining({ code: "BAD_EVENT_TIME", message: expect.stringContaining(words) });
const MINUTE = Date.UTC(2001, 0, 31, 6, 2);
const DATE = Date.UTC(2001, 0, 31);

describe.each(["UTC", "America/Los_Angeles", "Asia/Kathmandu"])("with TZ=%s", (zone) => {
  beforeAll(() => void vi.stubEnv("TZ", zone));
  afterAll(() => void vi.unstubAllEnvs());

  test("the machine's zone is in force", () => {
    expect(new Date(MINUTE).getTimezoneOffset() === 0).toBe(zone === "UTC");
  });

  test.each([
    ...[
      "2001-01-31T06:02:00.0000000Z",
      "2001-01-31 06:02:00",
      "2001-01-31T06:02",
      "2001/01/31 06:02",
    ],
    ...["2001-01-31T07:02:00+01:00", "2001-01-31T00:32:00-0530", "2001-01-31 07:02:00+01"],
    ...[
      "2001-01-31t06:02:00,000z",
      " 2001.1.31  6:02 ",
      "2001-01-31 06:02:00 UTC",
      "2001:01:31 06:02:00",
    ],
    ...["20010131T060200Z", "20010131_0602", "20010131060200", "2001-01-31 07:02:00 +0100 CET"],
    ...[
      "Wed, 31 Jan 2001 06:02:00 GMT",
      "Wed, 31 Jan 2001 01:02:00 EST",
      "31/Jan/2001:07:02:00 +0100",
    ],
    ...[
      "Wed Jan 31 06:02:00 2001",
      "Wed Jan 31 06:02:00 +0000 2001",
      "31-JAN-2001 06:02",
      "31JAN2001:06:02:00",
    ],
    ...["January 31st, 2001 at 6:02\u202fAM", "2001-Jan-31 06:02", "2001-01-31 07:02 Europe/Paris"],
    "Wed Jan 31 2001 07:02:00 GMT+0100 (Central European Standard Time)",
    "2001-01-31T07:02+01:00[Europe/Paris]",
    ...[
      `/Date(${MINUTE})/`,
      `/Date(${MINUTE}+0100)/`,
      `${MINUTE}`,
      `${MINUTE / 1000}`,
      `${MINUTE}999999`,
    ],
    ...[
      MINUTE / 1000,
      MINUTE,
      MINUTE * 1000,
      MINUTE * 1e6,
      BigInt(MINUTE) * 1_000_000n,
      20010131060200,
    ],
    new Date(MINUTE),
  ])("%s is 06:02 UTC", (value) => expect(read(value)).toBe(MINUTE));

  test.each([
    ["2001-01-31", DATE],
    ["20010131", DATE],
    ["Jan 31 2001", DATE],
    ["2001-01-30T24:00:00Z", DATE],
    ["2001-01-30T23:59:60Z", DATE],
    ["31 January 2001 12:00 am", DATE],
    ["2001-01", Date.UTC(2001, 0)],
    ["2001-01-31T06:02:00.9999999Z", MINUTE + 999],
    [MINUTE / 1000 + 0.001, MINUTE + 1],
    [-MINUTE / 1000, -MINUTE],
    [0, 0],
    [1000, 1000],
    [60_000, 60_000],
  ])("%s is %d", (value, timeMs) => expect(read(value)).toBe(timeMs));

  test.each([
    ["dd/MM/yyyy HH:mm:ss", "31/01/2001 06:02:00", MINUTE],
    ["M/d/yy h:mm a", "1/31/01 6:02 PM", MINUTE + 12 * 3_600_000],
    ["dd.MM.yyyy 'kl.' HH.mm", "31.1.2001 kl. 6.02", MINUTE],
    ["EEE dd-MMM-yyyyTHH:mm:ss.SSSXXX", "Wed 31-Jan-2001T07:02:00.5+01:00", MINUTE + 500],
    ["yyyyMMdd", 20010131, DATE],
    ["yyyy", 2001, Date.UTC(2001, 0)],
    ["dd/MM/yyyy", new Date(5), 5],
    ["epoch-seconds", "60", 60_000],
    ["epoch-milliseconds", 20010131, 20010131],
    ["epoch-microseconds", -1n, -1],
    ["epoch-nanoseconds", 1_999_999, 1],
    ["excel-days", 36922.251388889, MINUTE],
  ])("timeFormat %s reads %s", (timeFormat, value, timeMs) =>
    expect(read(value, { timeFormat })).toBe(timeMs),
  );

  test.each([
    ["2026-07-01 12:00", "2026-07-01T10:00Z"],
    ["1 Jan 2026", "2025-12-31T23:00Z"],
    ["2026-07-01 12:00Z", "2026-07-01T12:00Z"],
    ["2026-10-25 02:30", "2026-10-25T00:30Z"],
    ["2026-03-29 02:30", "2026-03-29T01:30Z"],
  ])("%s in Copenhagen is %s", (value, utc) => {
    expect(read(value, { timeZone: "Europe/Copenhagen" })).toBe(Date.parse(utc));
  });
});

test.each([
  ["", "empty text"],
  [null, "is null"],
  [undefined, "field's name"],
  [NaN, "NaN"],
  [new Date(NaN), "invalid Date"],
  ["10/11/2023 13:26:34", '"dd/MM/yyyy HH:mm:ss" or "MM/dd/yyyy HH:mm:ss"'],
  ["31.01.2001", "ambiguous"],
  ["01-Feb-03", '"dd-MMM-yy"'],
  [20240131, '"yyyyMMdd"'],
  [202401310602, '"yyyyMMddHHmm"'],
  [45294.25, "excel-days"],
  ["2023-02-29", "does not exist"],
  ["1900-02-29T00:00:00Z", "does not exist"],
  ["2001-01-31 24:01", "does not exist"],
  ["2001-01-31 13:00 PM", "does not exist"],
  ["2001-01-31 06:02 CST", "several meanings"],
  ["2001-01-31 06:02+25:00", "zone"],
  ["2001-01-31-06", "no spelling"],
  ["Room 12", 'shaped like "aaaa ##"'],
  ["1".repeat(129), "over 128 characters"],
  [1e300, "years 1 to 9999"],
])("%s is refused", (value, words) => expect(() => read(value)).toThrow(refusal(words)));

test("a value that does not fit timeFormat is refused", () => {
  for (const timeFormat of ["dd/MM/yyyy", "epoch-seconds"]) {
    expect(() => read("2001-01-31", { timeFormat })).toThrow(refusal("does not fit"));
  }
});

test.each([
  "yyyy-mm-dd",
  "yyyy-MM-dd HH:MM",
  "yyyy-MM-dd hh:mm",
  "HH:mm",
  "epoch",
  "%Y",
  "",
  "yyyy'",
  5,
])("timeFormat %j is refused at once", (timeFormat) =>
  expect(() => read(0, { timeFormat })).toThrow(/^INVALID_PIPELINE: source: /),
);

const dates = fc.date({
  min: new Date("1000-01-01"),
  max: new Date("9999-01-01"),
  noInvalidDate: true,
});

test("every instant survives its ISO and RFC 1123 text", () => {
  const property = fc.property(dates, (date) => {
    expect(read(date.toISOString())).toBe(date.getTime());
    expect(read(date.toUTCString())).toBe(date.getTime() - date.getUTCMilliseconds());
  });
  fc.assert(property, { seed: 5, numRuns: 2000 });
});

test("damaged text gives a whole time or a refusal, and the fast path agrees with the general one", () => {
  const readers = [
    {},
    { timeZone: "America/Havana" },
    { timeFormat: "yyyy-MM-dd" },
    { timeFormat: "excel-days" },
  ].map((options) => createTimeReader(options, "source"));
  const outcome = (reader, value) => {
    try {
      return reader(value);
    } catch (error) {
      return error.code;
    }
  };
  const damaged = fc
    .tuple(
      dates,
      fc.constantFrom("Z", "+01:30", ""),
      fc.nat(29),
      fc.nat(14),
      fc.stringMatching(/^[0-9:TZ+. /a-]{0,2}$/),
    )
    .map(([date, zone, at, cut, text]) =>
      [...date.toISOString().replace("Z", zone)].toSpliced(at, cut % 2 ? 1 : cut, text).join(""),
    );
  const property = fc.property(
    fc.oneof({ arbitrary: damaged, weight: 5 }, fc.anything({ withBigInt: true })),
    (value) => {
      for (const reader of readers) {
        const result = outcome(reader, value);
        if (!Number.isSafeInteger(result)) expect(result).toBe("BAD_EVENT_TIME");
        // A leading space keeps text off the fast path.
        if (typeof value === "string") expect(outcome(reader, ` ${value}`)).toBe(result);
      }
    },
  );
  fc.assert(property, { seed: 6, numRuns: 5000 });
});
