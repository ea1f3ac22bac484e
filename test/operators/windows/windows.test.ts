import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { hopping, session, tumbling } from "../../../src/operators/windows/index.js";

const HOUR = 3_600_000;
const DAY = 24 * HOUR;

test("hopping and tumbling windows are the epoch-aligned ones that hold the time", () => {
  const times = fc.array(fc.integer({ min: -60, max: 60 }), { minLength: 10 });
  const property = fc.property(
    fc.integer({ min: 1, max: 9 }),
    fc.nat(20),
    times,
    (hop, extra, all) => {
      const windows = extra === 0 ? tumbling(hop) : hopping(hop + extra, hop);
      const every = Array.from({ length: 201 }, (_, i) => ({
        startMs: (i - 100) * hop,
        endMs: (i - 99) * hop + extra,
      }));
      for (const time of all) {
        expect(windows.spansAt(time)).toEqual(
          every.filter((w) => w.startMs <= time && time < w.endMs),
        );
      }
    },
  );
  fc.assert(property, { seed: 3, numRuns: 300 });
});

test("times in the same windows share one array", () => {
  for (const windows of [
    tumbling("1h"),
    hopping("1h", "5m"),
    tumbling("1d", { timeZone: "Asia/Tokyo" }),
  ]) {
    expect(windows.spansAt(1000)).toBe(windows.spansAt(2000));
  }
});

test("equal windows have equal descriptions", () => {
  const hourly = [tumbling("60m"), hopping(HOUR, "1h"), tumbling("1h", { timeZone: "UTC" })];
  for (const windows of hourly) expect(windows.description).toBe("tumbling(1h)");
  expect(hopping("3600s", "5m").description).toBe("hopping(1h, 5m)");
  expect(tumbling("24h", { timeZone: "Asia/Kolkata" }).description).toBe(
    "tumbling(1d, asia/kolkata)",
  );
  expect(session("60s")).toEqual({ kind: "session", description: "session(1m)", gapMs: 60_000 });
});

test.each([
  [() => tumbling(0), "at least 1ms"],
  [() => session("1 hour"), "not a duration"],
  [() => hopping("5m", "1h"), "in no window"],
  [() => hopping(3601, 1), "limit is 3600"],
  [() => tumbling("1d", { timeZone: "Mars/Olympus" }), "not a time zone"],
  [() => tumbling("1d", { timeZone: "BST" }), "not a time zone"],
  [() => tumbling("1d", "Europe/Paris"), "{ timeZone"],
  [() => tumbling("7h", { timeZone: "Europe/Paris" }), "divides a day"],
])("%s is refused", (mistake, message) => {
  expect(mistake).toThrow(
    expect.objectContaining({
      code: "INVALID_PIPELINE",
      message: expect.stringContaining(message),
    }),
  );
});

describe("in a time zone", () => {
  test.each([
    ["Europe/Copenhagen", "1d", "2026-03-29T12:00Z", "2026-03-28T23:00Z", 23],
    ["Europe/Copenhagen", "1d", "2026-10-25T12:00Z", "2026-10-24T22:00Z", 25],
    ["Europe/Copenhagen", "1h", "2026-10-25T00:30Z", "2026-10-25T00:00Z", 1],
    ["Europe/Copenhagen", "1h", "2026-10-25T01:30Z", "2026-10-25T01:00Z", 1],
    ["Europe/Copenhagen", "6h", "2026-10-25T01:30Z", "2026-10-24T22:00Z", 7],
    ["Asia/Kathmandu", "1h", "2026-01-01T00:00Z", "2025-12-31T23:15Z", 1],
    ["+05:30", "1d", "1969-12-31T00:00Z", "1969-12-30T18:30Z", 24],
    ["America/Havana", "1d", "2025-11-02T05:30Z", "2025-11-02T04:00Z", 25],
    ["America/Sao_Paulo", "1d", "2018-11-04T12:00Z", "2018-11-04T03:00Z", 23],
    ["Australia/Lord_Howe", "1d", "2025-04-06T00:00Z", "2025-04-05T13:00Z", 24.5],
    ["Pacific/Apia", "1d", "2011-12-30T10:00Z", "2011-12-30T10:00Z", 24],
  ])(
    "%s: the %s window at %s starts at %s and lasts %d hours",
    (timeZone, size, at, start, hours) => {
      const startMs = Date.parse(start);
      expect(tumbling(size, { timeZone }).spansAt(Date.parse(at))).toEqual([
        { startMs, endMs: startMs + hours * HOUR },
      ]);
    },
  );

  test.each([
    ["Europe/Copenhagen", 2026],
    ["America/St_Johns", 2006],
    ["America/Havana", 2025],
    ["America/Sao_Paulo", 2018],
    ["Australia/Lord_Howe", 2025],
    ["Pacific/Chatham", 2025],
    ["Pacific/Apia", 2011],
    ["Pacific/Kwajalein", 1969],
    ["Antarctica/Troll", 2025],
    ["Africa/Monrovia", 1972],
  ])("windows tile %s in %d", (timeZone, year) => {
    for (const sizeMs of [HOUR / 3, HOUR, 1.5 * HOUR, 2 * HOUR, DAY, 7 * DAY]) {
      // Each gets its own instance, so that no answer comes from the one before it.
      const [atStart, atEnd] = [0, 1].map(() => tumbling(sizeMs, { timeZone }));
      const faults = [];
      let time = atStart.spansAt(Date.UTC(year, 0))[0].endMs;
      while (time < Date.UTC(year + 1, 0, 9)) {
        const [span] = atStart.spansAt(time);
        const [again] = atEnd.spansAt(span.endMs - 1);
        const isSame = again.startMs === span.startMs && again.endMs === span.endMs;
        if (span.startMs !== time || span.endMs <= time || !isSame) faults.push({ sizeMs, time });
        time = Math.max(span.endMs, time + 1);
      }
      expect(faults).toEqual([]);
    }
  });

  test("a day's window is one date on the local calendar, in any zone", () => {
    const zones = fc.constantFrom(...Intl.supportedValuesOf("timeZone"));
    const times = fc.integer({ min: Date.UTC(2012, 0), max: Date.UTC(2030, 0) });
    const property = fc.property(zones, times, (timeZone, time) => {
      const { format } = new Intl.DateTimeFormat("en-US", { timeZone });
      const [{ startMs, endMs }] = tumbling("1d", { timeZone }).spansAt(time);
      const isSameDate = [startMs - 1, startMs, endMs - 1, endMs].map(
        (ms) => format(ms) === format(time),
      );
      expect(isSameDate).toEqual([false, true, true, false]);
    });
    fc.assert(property, { seed: 4, numRuns: 500 });
  });
});
