import fc from "fast-check";
import * as of from "onceflow";
import { expect, test } from "vitest";
import * as reference from "../reference/changes.js";
import { byKey, isBehind } from "../reference/time.js";
import { changesOut } from "../support/changes.js";
import { out } from "../support/stories.js";
import { idsOf } from "./columns.js";
import { expectSameRows, forAllTrials, valuesOf } from "./trial.js";
import { anyWindows, expectedWindows, hoppings, tumblings, windowsOf } from "./windows.js";

// A trial's amounts can depend on its partitions, so these tests make their own.
const amountOf = (e) => (e.id * 7) % 11;
const isDelete = (e) => e.id % 5 === 4;
const isLeft = (e) => e.side === "left";

/** Counts and sums take a row back. The others are merged afresh. */
const COLUMNS = {
  retracting: { rows: of.count(), sum: of.sum(amountOf) },
  merging: { rows: of.count(), sum: of.sum(amountOf), max: of.max(amountOf), ids: idsOf() },
};
const columns = fc.constantFrom("retracting", "merging");

function expectedColumns(kind, members) {
  const values = valuesOf(members);
  const amounts = values.map(amountOf);
  const some = (result) => (values.length > 0 ? result : null);
  const totals = { rows: values.length, sum: some(amounts.reduce((a, b) => a + b, 0)) };
  if (kind === "retracting") return totals;
  return { ...totals, max: some(Math.max(...amounts)), ids: values.map(({ id }) => id).sort() };
}

const rekeyed = (records, keyOf) => records.map((r) => ({ ...r, key: keyOf(r.value) }));
const expanded = (records, expand) =>
  records.flatMap((r) => expand(r.value).map((value) => ({ ...r, value })));
const groups = (records, kind) =>
  byKey(records).map(([key, members]) => ({ key, ...expectedColumns(kind, members) }));

test("a table that is expanded, keyed anew and aggregated twice ends as the reference does", async () => {
  // With 40, a group's rows make a tree of several levels.
  await forAllTrials(
    { columns, copies: fc.constantFrom(2, 2, 40) },
    ["a deleted key"],
    async (trial, s) => {
      const expand = (e) =>
        Array.from({ length: (e.id % 3) * s.copies }, (_, n) => ({ id: e.id + n }));
      const groupOf = (row) => row.id % 3;
      const run = await trial.run((events) => {
        const table = trial.keyed(events).latest("table", { isDelete }).to(changesOut("rows"));
        const totals = table.flatMap(expand).keyBy(groupOf).aggregate("totals", COLUMNS[s.columns]);
        totals.to(changesOut("groups"));
        totals
          .map((row) => ({ id: row.sum }))
          .aggregate("all", COLUMNS[s.columns])
          .to(changesOut("own"));
        table.union(table).aggregate("whole", COLUMNS[s.columns]).to(changesOut("twice"));
      });
      const table = reference.latest(trial.records(), isDelete);
      const totals = groups(rekeyed(expanded(table, expand), groupOf), s.columns);
      expectSameRows(run.rows("rows"), valuesOf(table));
      expectSameRows(run.rows("groups"), totals);
      expectSameRows(
        run.rows("own"),
        groups(
          totals.map(({ key, sum }) => ({ key, value: { id: sum } })),
          s.columns,
        ),
      );
      // A whole stream has a row from its first change on, which depends on the batches if none is left.
      if (table.length > 0 || run.rows("twice").length > 0) {
        expectSameRows(run.rows("twice"), [expectedColumns(s.columns, [...table, ...table])]);
      }
      expect(run.deadLetters()).toEqual([]);
      trial.note("a deleted key", table.length < byKey(trial.records()).length);
    },
  );
});

test("two changing tables join as the reference does", async () => {
  const shape = {
    type: fc.constantFrom("inner", "left", "right", "full"),
    hubs: fc.constantFrom(1, 2),
    hasCondition: fc.boolean(),
    keysAgain: fc.constantFrom([], ["left"], ["right"], ["left", "right"]),
  };
  await forAllTrials(shape, ["a pair", "a lone left", "a lone right"], async (trial, s) => {
    const where = (left, right) => !s.hasCondition || (left.id + right.id) % 3 > 0;
    const foreignKey = (e) => ["a", 7, null][e.id % 3];
    const run = await trial.run((first, second = first) => {
      const [left, right] = Object.entries({ left: first, right: second }).map(([side, events]) => {
        const table = trial.keyed(events.filter((e) => e.side === side)).latest(side, { isDelete });
        return s.keysAgain.includes(side) ? table.keyBy(foreignKey) : table;
      });
      const pairs = left.join("pairs", right, { type: s.type, ...(s.hasCondition && { where }) });
      pairs
        .to(changesOut())
        .keyBy(() => "all")
        .aggregate("n", { n: of.count() })
        .to(changesOut("count"));
    });
    const [lefts, rights] = ["left", "right"].map((side) => {
      const table = reference.latest(
        trial.records().filter(({ value }) => value.side === side),
        isDelete,
      );
      return s.keysAgain.includes(side) ? rekeyed(table, foreignKey) : table;
    });
    const rows = reference.joinTables(lefts, rights, s.type, where);
    expectSameRows(run.rows("out"), rows);
    expectSameRows(run.rows("count"), rows.length > 0 ? [{ key: "all", n: rows.length }] : []);
    expect(run.deadLetters()).toEqual([]);
    for (const { left, right } of rows)
      trial.note(left === null ? "a lone right" : right === null ? "a lone left" : "a pair", true);
  });
});

test("the changes of windows can be filtered, and aggregated by window or over all time", async () => {
  const shape = {
    columns,
    first: anyWindows,
    second: fc.oneof(tumblings, hoppings),
    emit: fc.constantFrom("append", "changes"),
  };
  await forAllTrials(shape, ["a row that a filter dropped"], async (trial, s) => {
    const isSmall = (row) => row.id < 3;
    const parity = (row) => row.id % 2;
    const run = await trial.run((events) => {
      const counts = trial
        .keyed(events)
        .window(windowsOf(s.first))
        .aggregate("counts", { id: of.count() }, { emit: "changes" });
      counts.late.to(out("late"));
      const small = counts.filter(isSmall).to(changesOut("small")).keyBy(parity);
      small.aggregate("ever", COLUMNS[s.columns]).to(changesOut("total"));
      small
        .window(windowsOf(s.second))
        .aggregate("again", COLUMNS[s.columns], { emit: s.emit })
        .to(changesOut());
    });
    const { rows } = expectedWindows(trial.records(), s.first, (members) => ({
      id: members.length,
    }));
    const small = rekeyed(
      rows.filter(({ value }) => isSmall(value)),
      parity,
    );
    const again = expectedWindows(small, s.second, (members) =>
      expectedColumns(s.columns, members),
    );
    expectSameRows(run.rows("small"), valuesOf(small));
    expectSameRows(run.rows("total"), groups(small, s.columns));
    expectSameRows(run.rows("out"), valuesOf(again.rows));
    expect(run.deadLetters()).toEqual([]);
    trial.note("a row that a filter dropped", small.length < rows.length);
  });
});

test("each event gets the row that held at its time, on time for a later window", async () => {
  const shape = {
    type: fc.constantFrom("left", "inner"),
    hubs: fc.constantFrom(1, 2),
    window: anyWindows,
  };
  await forAllTrials(shape, ["a row", "no row", "a late event"], async (trial, s) => {
    // What a late version holds for depends on the batches, so those are left out.
    const lateIds = new Set(valuesOf(trial.records().filter(isBehind)).map(({ id }) => id));
    const isVersion = (e) => !isLeft(e) && !lateIds.has(e.id);
    const run = await trial.run((first, second = first) => {
      const table = trial.keyed(second.filter(isVersion)).latest("table", { isDelete });
      const joined = trial.keyed(first.filter(isLeft)).joinAsOf("priced", table, { type: s.type });
      joined.late.to(out("late"));
      joined
        .to(out())
        .window(windowsOf(s.window))
        .aggregate("w", { n: of.count() })
        .to(out("windows"));
    });
    const [events, versions] = [isLeft, isVersion].map((is) =>
      trial.records().filter(({ value }) => is(value)),
    );
    const all = reference.joinAsOf(events, versions, isDelete);
    const rows = all.filter(({ row }) => row !== null || s.type === "left");
    const timed = rows.map(({ key, time }) => ({ key, time, watermark: -Infinity }));
    expectSameRows(
      run.rows("out"),
      rows.map(({ key, event, row }) => ({ key, event, row })),
    );
    expectSameRows(run.rows("late"), valuesOf(events.filter(isBehind)));
    expectSameRows(
      run.rows("windows"),
      valuesOf(expectedWindows(timed, s.window, (m) => ({ n: m.length })).rows),
    );
    expect(run.deadLetters()).toEqual([]);
    for (const { row } of all) trial.note(row ? "a row" : "no row", true);
    trial.note("a late event", events.some(isBehind));
  });
});
