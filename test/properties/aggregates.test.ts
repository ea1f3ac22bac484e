import fc from "fast-check";
import { count, tumbling } from "onceflow";
import { crashPoints } from "onceflow/testing";
import { expect, test } from "vitest";
import { running } from "../reference/steps.js";
import { dayBounds, fixedWindows } from "../reference/windows.js";
import { out } from "../support/stories.js";
import { columns, expectedColumns, expectedTally, idsOf, tally } from "./columns.js";
import { expectSameRows, forAllTrials, valuesOf } from "./trial.js";
import {
  anyWindows,
  expectedWindows,
  hoppings,
  sessions,
  tumblings,
  windowsOf,
} from "./windows.js";

const hubs = fc.constantFrom(1, 1, 2);
const merged = (first, ...others) => (others.length > 0 ? first.union(...others) : first);

test.each([
  ["tumbling", tumblings, ["append", "update", "complete"], ["a split chunk"]],
  ["hopping", hoppings, ["append", "update", "complete"], ["a partly late event"]],
  ["session", sessions, ["append", "complete"], ["a merge"]],
])("%s windows give the reference's rows and late events", async (_, window, emits, special) => {
  const shape = { window, hubs, emit: fc.constantFrom(...emits), keepsLate: fc.boolean() };
  await forAllTrials(shape, ["a late event", ...special, ...emits], async (trial, s) => {
    const ids = idsOf(() => trial.note("a merge", true));
    const run = await trial.run((...streams) => {
      const windowed = trial.keyed(merged(...streams)).window(windowsOf(s.window));
      const rows = windowed.aggregate("w", { ...columns, ids }, { emit: s.emit }).to(out());
      if (s.keepsLate) rows.late.to(out("late"));
    });
    const { rows, late } = expectedWindows(trial.records(), s.window, expectedColumns);
    expectSameRows(run.rows("out"), valuesOf(rows));
    expectSameRows(s.keepsLate ? run.rows("late") : run.lateEvents(), valuesOf(late));
    expect(run.deadLetters()).toHaveLength(s.keepsLate ? 0 : late.length);

    const counted = valuesOf(rows).flatMap((row) => row.ids);
    const isPartlyLate = late.some(({ value }) => counted.includes(value.id));
    trial.note("a partly late event", isPartlyLate);
    trial.note("a late event", late.length > 0);
    trial.note(s.emit, rows.length > 0);
  });
});

test("days in a time zone follow its calendar across a change of the clocks", async () => {
  const changes = {
    "Europe/Copenhagen": ["2026-03-28", "2026-10-24"],
    "America/Sao_Paulo": ["2017-10-14", "2018-02-17"],
    "Australia/Lord_Howe": ["2026-04-03", "2026-10-02"],
  };
  const shape = {
    zone: fc.constantFrom(...Object.keys(changes)),
    change: fc.constantFrom(0, 1),
    unitMs: fc.constant(3_600_000),
  };
  await forAllTrials(shape, ["a short day", "a long day"], async (trial, s) => {
    trial = trial.with({ startMs: Date.parse(changes[s.zone][s.change]) });
    const days = tumbling("1d", { timeZone: s.zone });
    const run = await trial.run((e) => trial.keyed(e).window(days).aggregate("w", tally).to(out()));
    const { rows, late } = fixedWindows(trial.records(), dayBounds(s.zone), expectedTally);
    expectSameRows(run.rows(), valuesOf(rows));
    expectSameRows(run.lateEvents(), valuesOf(late));
    for (const { windowStart, windowEnd } of valuesOf(rows)) {
      trial.note("a short day", windowEnd - windowStart < 86_400_000);
      trial.note("a long day", windowEnd - windowStart > 86_400_000);
    }
  });
});

test("windows chain, with or without a second shuffle, and no row is late", async () => {
  const shape = { first: anyWindows, second: anyWindows, regroups: fc.boolean(), hubs };
  await forAllTrials(shape, ["a second shuffle", "one stage", ...crashPoints], async (trial, s) => {
    const run = await trial.run((...streams) => {
      const keyed = trial.keyed(merged(...streams));
      const rows = keyed.window(windowsOf(s.first)).aggregate("first", { n: count() });
      const next = s.regroups ? rows.keyBy((row) => row.n % 2) : rows;
      next.window(windowsOf(s.second)).aggregate("second", tally).to(out());
    });
    const first = expectedWindows(trial.records(), s.first, (members) => ({ n: members.length }));
    const next = first.rows.map((row) => (s.regroups ? { ...row, key: row.value.n % 2 } : row));
    expectSameRows(run.rows(), valuesOf(expectedWindows(next, s.second, expectedTally).rows));
    expectSameRows(run.lateEvents(), valuesOf(first.late));
    trial.note(s.regroups ? "a second shuffle" : "one stage", next.length > 1);
  });
});

test("a union of branches, one of them late events, is judged by the source's watermark", async () => {
  const shape = { first: anyWindows, second: anyWindows };
  await forAllTrials(shape, ["rescued", "late twice"], async (trial, s) => {
    const run = await trial.run((events) => {
      const rows = trial.keyed(events).window(windowsOf(s.first)).aggregate("first", tally);
      const twice = events.filter((e) => e.side === "left").flatMap((e) => [e, e]);
      const all = trial.keyed(
        rows.late.union(
          twice,
          rows.map(({ key }) => ({ key })),
        ),
      );
      all.window(windowsOf(s.second)).aggregate("second", tally).to(out());
    });
    const first = expectedWindows(trial.records(), s.first, expectedTally);
    const twice = trial.records().flatMap((r) => (r.value.side === "left" ? [r, r] : []));
    const keys = first.rows.map((row) => ({ ...row, value: { key: row.key } }));
    const second = expectedWindows([...first.late, ...twice, ...keys], s.second, expectedTally);
    expectSameRows(run.rows(), valuesOf(second.rows));
    expectSameRows(run.lateEvents(), valuesOf(second.late));
    for (const record of first.late) {
      trial.note(second.late.includes(record) ? "late twice" : "rescued", true);
    }
  });
});

test("running aggregates and fold count every event once, however late", async () => {
  const shape = { hubs, emit: fc.constantFrom("update", "complete") };
  await forAllTrials(shape, ["update", "complete"], async (trial, { emit }) => {
    const run = await trial.run((...streams) => {
      const keyed = trial.keyed(merged(...streams));
      keyed.aggregate("totals", columns, { emit }).to(out());
      keyed.fold("ids", [], (ids, e) => (ids.push(e.id), ids.sort()), { emit }).to(out("folded"));
    });
    const expected = running(trial.records(), expectedColumns);
    const folded = expected.map(({ key, ids }) => ({ key, value: ids }));
    expectSameRows(run.rows("out"), expected);
    expectSameRows(run.rows("folded"), folded);
    expect(run.deadLetters()).toEqual([]);
    trial.note(emit, expected.length > 0);
  });
});
