import fc from "fast-check";
import { count, foreachBatch, hopping, session, topK, tumbling } from "onceflow";
import { expect, test } from "vitest";
import { allowing, cappedSessions } from "../reference/late-windows.js";
import { byKey } from "../reference/time.js";
import { dayBounds, fixedWindows, hoppingBounds } from "../reference/windows.js";
import { columns, expectedColumns, expectedTally, tally } from "./columns.js";
import { expectSameRows, forAllTrials, valuesOf } from "./trial.js";

const between = (min, max) => fc.integer({ min, max });
const lateness = fc.constantFrom(0, 1, 3, 8);
const out = () => foreachBatch(() => undefined, { name: "out", takesDeletes: true });
const isRescued = (trial, late) =>
  trial.records().filter((r) => r.time < r.watermark).length > late;

test("fixed windows with lateness and an offset end as the reference's do", async () => {
  const emit = fc.constantFrom(undefined, undefined, "update", "complete", "changes");
  const shape = {
    hop: between(1, 6),
    overlap: between(0, 4),
    offset: between(-7, 7),
    lateness,
    emit,
  };
  await forAllTrials(shape, ["a correction", "a late event", "changes"], async (trial, s) => {
    const { hop, overlap, offset, lateness, emit } = s;
    const windows = hopping(hop + overlap, hop, { offset });
    const run = await trial.run((events) =>
      trial.keyed(events).window(windows).aggregate("w", columns, { lateness, emit }).to(out()),
    );
    const bounds = (time) =>
      hoppingBounds(hop + overlap, hop)(time - offset).map((b) => b.map((ms) => ms + offset));
    const expected = (ms) => fixedWindows(allowing(ms, trial.records()), bounds, expectedColumns);
    const { rows, late } = expected(lateness);
    expectSameRows(run.rows(), valuesOf(rows));
    expectSameRows(run.lateEvents(), valuesOf(late));
    trial.note("a correction", emit === undefined && expected(0).late.length > late.length);
    trial.note("a late event", lateness > 0 && late.length > 0);
    trial.note(emit, rows.length > 0);
  });
});

test("sessions with a longest duration and lateness end as the reference's do", async () => {
  const shape = {
    gap: between(1, 14),
    maxDuration: fc.option(between(1, 25), { nil: undefined }),
    lateness,
    emit: fc.constantFrom("append", "complete", "changes", "changes"),
  };
  await forAllTrials(shape, ["a cut", "a rescue", "append", "changes"], async (trial, s) => {
    const { gap, maxDuration, emit } = s;
    const lateness = emit === "append" ? 0 : s.lateness;
    const windows = session(gap, { maxDuration });
    const run = await trial.run((events) =>
      trial.keyed(events).window(windows).aggregate("w", columns, { lateness, emit }).to(out()),
    );
    const expected = (maxMs) =>
      cappedSessions(allowing(lateness, trial.records()), { gapMs: gap, maxMs }, expectedColumns);
    const { rows, late } = expected(maxDuration);
    expectSameRows(run.rows(), valuesOf(rows));
    expectSameRows(run.lateEvents(), valuesOf(late));
    trial.note("a cut", rows.length > expected(Infinity).rows.length);
    trial.note("a rescue", isRescued(trial, late.length));
    trial.note(emit, rows.length > 0);
  });
});

test("later windows meet every change and delete in time", async () => {
  const shape = { size: between(1, 9), isSession: fc.boolean(), lateness, regroups: fc.boolean() };
  await forAllTrials(shape, ["sessions", "tumbling"], async (trial, s) => {
    const { size, isSession, lateness } = s;
    const windows = isSession ? session(size, { maxDuration: 2 * size }) : tumbling(size);
    const keyOf = (row) => (s.regroups ? row.n % 2 : row.key);
    const run = await trial.run((events) => {
      const options = { lateness, emit: "changes" };
      const rows = trial.keyed(events).window(windows).aggregate("first", { n: count() }, options);
      const next = s.regroups ? rows.keyBy(keyOf) : rows;
      next.window(tumbling(7)).aggregate("second", tally).to(out());
    });
    const records = allowing(lateness, trial.records());
    const counted = (members) => ({ n: members.length });
    const first = isSession
      ? cappedSessions(records, { gapMs: size, maxMs: 2 * size }, counted)
      : fixedWindows(records, hoppingBounds(size, size), counted);
    const next = first.rows.map((row) => ({ ...row, key: keyOf(row.value) }));
    const second = fixedWindows(next, hoppingBounds(7, 7), expectedTally);
    expectSameRows(run.rows(), valuesOf(second.rows));
    expectSameRows(run.lateEvents(), valuesOf(first.late));
    expect(run.deadLetters()).toHaveLength(first.late.length);
    trial.note(isSession ? "sessions" : "tumbling", lateness > 0 && next.length > 1);
  });
});

test("each key's days follow its own zone, and chain into a window with no key", async () => {
  const zones = new Map([
    ["a", "Europe/Paris"],
    ["7", "Africa/Johannesburg"],
    [7, "Asia/Kathmandu"],
    [null, "America/Los_Angeles"],
  ]);
  const shape = { unitMs: fc.constant(3_600_000), startMs: fc.constant(Date.parse("2026-03-28")) };
  await forAllTrials(shape, ["a shared end"], async (trial) => {
    const run = await trial.run((events) =>
      trial
        .keyed(events)
        .window(tumbling("1d", { timeZone: (key) => zones.get(key) }))
        .aggregate("days", tally)
        .union()
        .window(tumbling("1w"))
        .aggregate("weeks", tally)
        .to(out()),
    );
    const days = byKey(trial.records()).map(([key, records]) =>
      fixedWindows(records, dayBounds(zones.get(key)), expectedTally),
    );
    const rows = days.flatMap((ofKey) => ofKey.rows).map((row) => ({ ...row, key: null }));
    const mondays = ["03-23", "03-30", "04-06", "04-13"].map((day) => Date.parse(`2026-${day}`));
    const week = (time) => [
      [mondays.findLast((ms) => ms <= time), mondays.find((ms) => ms > time)],
    ];
    const weeks = valuesOf(fixedWindows(rows, week, expectedTally).rows);
    expectSameRows(
      run.rows(),
      weeks.map((row) => ({ ...row, key: undefined })),
    );
    expectSameRows(run.lateEvents(), valuesOf(days.flatMap((ofKey) => ofKey.late)));
    const sharesEnd = (a, b) => a.time === b.time && +a.value.windowStart !== +b.value.windowStart;
    trial.note(
      "a shared end",
      rows.some((a) => rows.some((b) => sharesEnd(a, b))),
    );
  });
});

test("the top events of each window are those that sorting gives", async () => {
  const shape = { size: between(5, 30), k: between(1, 4), nulls: fc.constantFrom("first", "last") };
  await forAllTrials(shape, ["a null", "a cut"], async (trial, { size, k, nulls }) => {
    const by = [
      { greatest: (e) => e.amount, nulls },
      { least: (e) => e.side },
      { greatest: (e) => e.id },
    ];
    const run = await trial.run((events) =>
      events
        .window(tumbling(size))
        .aggregate("w", { top: topK((e) => e, k, { by }) })
        .flatMap(({ windowStart, top }) => top.map(({ id }, place) => [windowStart, place, id]))
        .to(out()),
    );
    const amountOf = ({ amount }) => amount ?? (nulls === "first" ? 1000 : -1000);
    const order = (a, b) =>
      amountOf(b) - amountOf(a) || a.side.localeCompare(b.side) || b.id - a.id;
    const records = trial.records().map((record) => ({ ...record, key: null }));
    const { rows } = fixedWindows(records, hoppingBounds(size, size), (members) => {
      const top = valuesOf(members).sort(order).slice(0, k);
      trial.note("a cut", members.length > k);
      trial.note(
        "a null",
        top.some(({ amount }) => amount === null),
      );
      return { top };
    });
    const ranked = ({ windowStart, top }) => top.map(({ id }, place) => [windowStart, place, id]);
    expectSameRows(run.rows(), valuesOf(rows).flatMap(ranked));
  });
});
