import { DuckDBInstance } from "@duckdb/node-api";
import fc from "fast-check";
import { count, hopping, session, tumbling } from "onceflow";
import { describe, expect, test } from "vitest";
import { fixedWindowAggregate } from "../../../src/operators/stateful/fixed-window.js";
import { includingEnds } from "../../../src/operators/windows/schedule.js";
import { at, lettersOf, story } from "../../support/stories.js";

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
const iso = (ms) => new Date(ms).toISOString().replace(":00.000", "");
const boundsAt = (windows, time) =>
  windows.spansAt(Date.parse(time)).map(({ startMs, endMs }) => `${iso(startMs)} ${iso(endMs)}`);

// prettier-ignore
test.each([
  ["1w", {}, "2026-03-01T12:00Z", "2026-02-23T00:00Z 2026-03-02T00:00Z"],
  ["1w", { offset: "-1d" }, "2026-03-01T12:00Z", "2026-03-01T00:00Z 2026-03-08T00:00Z"],
  ["2w", {}, "1970-01-01T00:00Z", "1969-12-29T00:00Z 1970-01-12T00:00Z"],
  ["1mo", {}, "1900-02-28T23:59Z", "1900-02-01T00:00Z 1900-03-01T00:00Z"],
  ["1mo", {}, "0050-12-31T00:00Z", "0050-12-01T00:00Z 0051-01-01T00:00Z"],
  ["1mo", { offset: "14d" }, "2024-03-14T23:59Z", "2024-02-15T00:00Z 2024-03-15T00:00Z"],
  ["1mo", { offset: "-1d" }, "2024-02-29T00:00Z", "2024-02-29T00:00Z 2024-03-31T00:00Z"],
  ["1y", { offset: "3mo" }, "2026-03-31T00:00Z", "2025-04-01T00:00Z 2026-04-01T00:00Z"],
  ["1h", { offset: "-15m" }, "1969-12-31T23:50Z", "1969-12-31T23:45Z 1970-01-01T00:45Z"],
  // The offset goes by the clocks, so the day still ends at six.
  ["1d", { timeZone: "Europe/Paris", offset: "6h" }, "2026-03-29T01:30Z", "2026-03-28T05:00Z 2026-03-29T04:00Z"],
  // The first of the month had no midnight.
  ["1mo", { timeZone: "America/Asuncion" }, "2023-10-01T04:00Z", "2023-10-01T04:00Z 2023-11-01T03:00Z"],
  // It had two.
  ["1mo", { timeZone: "America/Havana" }, "2020-11-01T05:30Z", "2020-11-01T04:00Z 2020-12-01T05:00Z"],
  // A minute into November, the clocks went back into October.
  ["1mo", { timeZone: "America/St_Johns" }, "2009-11-01T03:00Z", "2009-11-01T02:30Z 2009-12-01T03:30Z"],
  // The week had no Friday.
  ["1w", { timeZone: "Pacific/Apia" }, "2011-12-30T12:00Z", "2011-12-26T10:00Z 2012-01-01T10:00Z"],
])("tumbling(%s, %o) at %s", (size, options, time, bounds) => {
  expect(boundsAt(tumbling(size, options), time)).toEqual([bounds]);
});

test("hopping months", () => {
  expect(boundsAt(hopping("3mo", "2mo", { timeZone: "+01:00" }), "1969-10-31T23:00Z")).toEqual([
    "1969-08-31T23:00Z 1969-11-30T23:00Z",
    "1969-10-31T23:00Z 1970-01-31T23:00Z",
  ]);
});

test("a window holds the times that DuckDB puts in one bucket of the local calendar", async () => {
  const sizes = [
    ["1w", "date_trunc('week', shown)"],
    ["2w", "time_bucket(INTERVAL 14 DAY, shown)"],
    ["1mo", "date_trunc('month', shown)"],
    ["3mo", "date_trunc('quarter', shown)"],
    ["1y", "date_trunc('year', shown)"],
    ["1mo", "date_trunc('month', shown - INTERVAL 222 HOUR)", "222h"],
    ["1y", "date_trunc('year', shown - INTERVAL 9 MONTH)", "9mo"],
  ];
  const zones = ["UTC", "America/New_York", "America/Havana", "Europe/London", "Pacific/Apia"];
  zones.push("Australia/Lord_Howe", "Asia/Kathmandu", "America/Sao_Paulo");
  const range = { min: Date.UTC(1925, 0), max: Date.UTC(2022, 0) };
  const times = fc.sample(fc.noBias(fc.integer(range)), { seed: 1, numRuns: 12 });
  const instance = await DuckDBInstance.create(":memory:", {
    autoinstall_known_extensions: "false",
    threads: "1",
  });
  const db = await instance.connect();
  for (const [size, bucket, offset] of sizes) {
    const probes = zones.flatMap((timeZone) =>
      times.flatMap((time) => {
        const [{ startMs, endMs }] = tumbling(size, { timeZone, offset }).spansAt(time);
        return [startMs - 1, startMs, time, endMs - 1, endMs].map((ms) => [timeZone, ms]);
      }),
    );
    const values = probes.map(([zone, ms], index) => `(${index}, '${zone}', ${ms})`).join();
    const result = await db.runAndReadAll(`
      SELECT epoch_ms(${bucket})::DOUBLE FROM (
        SELECT i, timezone(zone, timezone('UTC', epoch_ms(ms))) AS shown
        FROM (VALUES ${values}) AS probes(i, zone, ms)) ORDER BY i`);
    const buckets = result.getRows().flat();
    expect(buckets).toHaveLength(probes.length);
    for (let index = 0; index < buckets.length; index += 5) {
      const signs = buckets.slice(index, index + 5).map((ms) => Math.sign(ms - buckets[index + 2]));
      expect(signs, `${size} ${probes[index + 2].join(" ")}`).toEqual([-1, 0, 0, 0, 1]);
    }
  }
  db.closeSync();
  instance.closeSync();
});

describe.each([
  ["Europe/Copenhagen", "2026-03-29T01:00Z"],
  ["Europe/Copenhagen", "2026-10-25T01:00Z"],
  ["Australia/Lord_Howe", "2026-04-04T15:00Z"],
  ["Australia/Lord_Howe", "2026-10-03T15:30Z"],
  ["Pacific/Apia", "2011-12-30T10:00Z"],
  ["America/New_York", "1966-10-30T06:00Z"],
])("as the clocks of %s change at %s", (timeZone, change) => {
  const STEP = 15 * MINUTE;
  const format = new Intl.DateTimeFormat("sv", {
    timeZone,
    dateStyle: "short",
    timeStyle: "short",
  });
  const ticks = Array.from({ length: 600 }, (_, index) => {
    const ms = Date.parse(change) + (index - 300) * STEP;
    return { ms, shown: Date.parse(`${format.format(ms).replace(" ", "T")}Z`) };
  });
  const near = ticks.slice(288, 312).flatMap(({ ms }) => [ms, ms - 1]);
  const mod = (a, b) => ((a % b) + b) % b;

  function longWindows(size, hop, offset) {
    const reaching = (shown) => ticks.find((tick) => tick.shown >= shown)?.ms;
    const spans = new Map();
    let shown = Math.ceil(ticks[0].shown / hop) * hop + offset;
    for (; reaching(shown + size) !== undefined; shown += hop) {
      const span = { startMs: reaching(shown), endMs: reaching(shown + size) };
      spans.set(JSON.stringify(span), span);
    }
    return [...spans.values()];
  }

  function shortWindows(size, hop, offset) {
    const slotOf = (shown) => Math.floor((shown - offset) / hop);
    const starts = ticks.filter(
      ({ shown }, i) =>
        i > 0 && (mod(shown - offset, hop) === 0 || slotOf(shown) !== slotOf(ticks[i - 1].shown)),
    );
    return starts.slice(0, -1).map(({ ms }, i) => {
      return { startMs: ms, endMs: Math.max(size === hop ? ms : ms + size, starts[i + 1].ms) };
    });
  }

  test.each([
    [DAY, 6 * HOUR, 0],
    [DAY, DAY, 150 * MINUTE],
    [2 * HOUR, 15 * MINUTE, 0],
    [3 * HOUR, HOUR, 30 * MINUTE],
    [HOUR, 15 * MINUTE, 0],
    [HOUR, 45 * MINUTE, 15 * MINUTE],
    [HOUR, HOUR, 15 * MINUTE],
  ])("hopping(%i, %i) with offset %i follows a walk along them", (size, hop, offset) => {
    const all = (size > HOUR ? longWindows : shortWindows)(size, hop, offset);
    const windows = hopping(size, hop, { timeZone, offset });
    // Both ways, since the last answer is cached.
    for (const ms of [...near, ...near.toReversed()]) {
      const holding = all.filter(({ startMs, endMs }) => startMs <= ms && ms < endMs);
      expect(windows.spansAt(ms), iso(ms)).toEqual(holding);
      expect(windows.nextEndAfter(ms)).toBe(holding[0].endMs);
    }
  });
});

test("windows are described alike only if they are alike", () => {
  const described = (...all) => [...new Set(all.map(({ description }) => description))];
  const week = [tumbling("1w"), tumbling("7d", { offset: "4d" }), hopping("1w", "7d")];
  expect(described(...week)).toEqual(["tumbling(1w)"]);
  expect(described(tumbling("12mo"), tumbling("1y", { offset: "1y" }))).toEqual(["tumbling(1y)"]);
  expect(described(tumbling("1h", { offset: "1h" }), tumbling("1h"))).toEqual(["tumbling(1h)"]);
  expect(
    described(
      tumbling("7d"),
      tumbling("1w", { offset: "-1d" }),
      tumbling("1mo", { offset: "-6h", timeZone: "Asia/Tokyo" }),
      tumbling("1y", { offset: "-9mo" }),
      hopping("4w", "1w", { timeZone: () => "UTC" }),
      session("1m", { maxDuration: "60m" }),
    ),
  ).toEqual([
    "tumbling(7d)",
    "tumbling(7d, offset 3d)",
    "tumbling(1mo, asia/tokyo, offset -6h)",
    "tumbling(1y, offset 3mo)",
    "hopping(4w, 1w, each key's zone)",
    "session(1m, at most 1h)",
  ]);
});

test.each([
  [() => tumbling("1d", { timezone: "Europe/Paris" }), "Did you mean timeZone?"],
  [() => hopping("1d", "1h", { ofset: "1h" }), "Did you mean offset?"],
  [() => session("1m", { maxduration: "1h" }), "Did you mean maxDuration?"],
  [() => session("1m", "1h"), "{ maxDuration"],
  [() => session("1m", { maxDuration: 0 }), "at least 1ms"],
  [() => tumbling("1.5mo"), "not a whole number"],
  [() => tumbling("0y"), "not a whole number"],
  [() => tumbling("1001y"), "from 1 to 1000"],
  [() => tumbling("1 month"), '"1mo"'],
  [() => hopping("1mo", "1d"), "months differ in length"],
  [() => hopping("1mo", "1y"), "in no window"],
  [() => tumbling("1w", { offset: "1mo" }), "only windows of months"],
  [() => tumbling("1mo", { offset: "30d" }), "under 28 days"],
  [() => hopping("1d", "7h", { timeZone: "Europe/Paris" }), "a hop that divides a day"],
  [() => tumbling("7h", { timeZone: () => "UTC" }), "divides a day"],
  [() => tumbling("1d", { timeZone: async () => "UTC" }), "cannot be async"],
])("%s is refused", (mistake, message) => {
  expect(mistake).toThrow("INVALID_PIPELINE");
  expect(mistake).toThrow(message);
});

describe("a zone for each key", () => {
  const daily = (timeZone) => (events) =>
    events
      .keyBy((e) => e.k)
      .window(tumbling("1d", { timeZone }))
      .aggregate("days", { n: count() });
  const shown = (run) => run.rows().map((row) => `${row.key} ${iso(row.windowStart)} ${row.n}`);

  test("keeps two windows with one end apart", async () => {
    // Paris changes its clocks on this day, and ends it at Johannesburg's midnight.
    const run = story(daily(String), { now: new Date("2026-03-29T12:00Z") });
    const t = 28 * 86_400;
    await run.deliver([{ k: "Europe/Paris", t }]);
    await run.deliver(["Africa/Johannesburg", "Europe/Paris"].map((k) => ({ k, t })));
    await run.finish();
    expect(shown(run)).toEqual([
      "Africa/Johannesburg 2026-03-28T22:00Z 1",
      "Europe/Paris 2026-03-28T23:00Z 2",
    ]);
  });

  test("makes a dead letter of an event whose key has none", async () => {
    const zones = { a: () => "+01:00", b: () => "Mars/Olympus", c: () => undefined };
    const run = story(daily((key) => (key === "e" ? Promise.resolve("UTC") : zones[key]())));
    await run.deliver([..."abcdeba"].map((k) => ({ k })));
    await run.finish();
    expect(shown(run)).toEqual(["a 2026-02-28T23:00Z 2"]);
    const codes = ["BAD_VALUE", "BAD_VALUE", "CALLBACK_THREW", "BAD_VALUE", "BAD_VALUE"];
    expect(lettersOf(run)).toEqual(codes.map((code) => `days ${code}`));
    expect(run.deadLetters()[0].reason).toContain('gave "Mars/Olympus", which is not a time zone');
  });

  test("counts each event once if a key's zone changes", async () => {
    let zone = "+01:00";
    const run = story(daily(() => zone));
    await run.deliver([{ k: "a" }, { k: "a" }]);
    zone = "-05:00";
    run.restart();
    await run.deliver([{ k: "a" }]);
    await run.finish();
    expect(shown(run)).toEqual(["a 2026-02-28T23:00Z 2", "a 2026-03-01T05:00Z 1"]);
  });

  test("closes a window across a shuffle at its own midnight", async () => {
    const run = story(daily(String), { partitions: 2, source: { idleTimeout: "never" } });
    const send = async (t) => {
      for (const partition of [0, 1]) await run.deliver([{ k: "+05:17", t }], { partition });
    };
    const midnight = (12 * 60 - 317) * 60;
    for (const t of [0, midnight - 1]) await send(t);
    expect(run.rows()).toEqual([]);
    await send(midnight);
    expect(run.rows()).toMatchObject([{ windowEnd: at(midnight), n: 4 }]);
  });

  test("never says that nothing is due before an end or before it is forgotten", () => {
    const zone = fc.constantFrom("+18:59", "-18:59", "Pacific/Kiritimati", "Africa/Monrovia");
    const time = fc.integer({ min: -20 * DAY, max: 70 * DAY });
    const windows = tumbling("1mo", { timeZone: String });
    const { nextDueAfter } = fixedWindowAggregate(windows, [], "append", 3 * DAY);
    const isRight = (name, ms) => {
      const endAfter = (from) => windows.scheduleOf(name).spansAt(from)[0].endMs;
      expect(nextDueAfter(ms)).toBeGreaterThan(ms);
      expect(nextDueAfter(ms)).toBeLessThanOrEqual(endAfter(ms));
      expect(nextDueAfter(ms)).toBeLessThanOrEqual(endAfter(ms - 3 * DAY) + 3 * DAY);
    };
    fc.assert(fc.property(zone, fc.noBias(time), isRight), { seed: 1, numRuns: 500 });
    expect(nextDueAfter(10 * DAY)).toBeGreaterThan(30 * DAY);
  });
});

test("windows can include their ends instead of their starts", async () => {
  const steps = (events) =>
    events
      .window(includingEnds(tumbling("10s")))
      .aggregate("w", { n: count() })
      .map(({ n }, { eventTime }) => [eventTime, n]);
  const run = story(steps, { source: { eventTime: (e) => `2026-03-01T12:00:${e.s}Z` } });
  await run.deliver(["00", "00.001", "10", "10.0004", "20"].map((s) => ({ s })));
  await run.finish();
  expect(run.rows()).toEqual([
    [at(0), 1],
    [at(10), 2],
    [at(20), 2],
  ]);
});
