import fc from "fast-check";
import { expect, test } from "vitest";
import { lenientDedupe, rangeJoin } from "../reference/joins.js";
import { isBehind } from "../reference/time.js";
import { out } from "../support/stories.js";
import { expectedTally, tally } from "./columns.js";
import { expectSameRows, forAllTrials, valuesOf } from "./trial.js";
import { anyWindows, expectedWindows, windowsOf } from "./windows.js";

const bound = fc.integer({ min: -12, max: 12 });
const lateness = fc.constantFrom(0, 0, 1, 3, 10);
const isLeft = (e) => e.side === "left";
/** It gives other answers with its sides swapped. */
const someOfThem = (left, right) => (2 * left.id + right.id) % 3 !== 0;

test("a join in any range gives the reference's rows, on time for a later window", async () => {
  const shape = {
    between: fc.tuple(bound, bound).map((ends) => ends.toSorted((a, b) => a - b)),
    type: fc.constantFrom("inner", "left", "right", "full"),
    where: fc.constantFrom(undefined, someOfThem),
    lateness,
    hubs: fc.constantFrom(1, 2),
    window: anyWindows,
    regroups: fc.boolean(),
  };
  const cases = ["too late", "a late pair", "a lone left", "a lone right", "a rejected pair"];
  await forAllTrials(shape, [...cases, "right first", "left first"], async (trial, s) => {
    const rule = { between: s.between, type: s.type, where: s.where, lateness: s.lateness };
    const run = await trial.run((first, second = first) => {
      const rights = trial.keyed(second.filter((e) => !isLeft(e)));
      const pairs = trial.keyed(first.filter(isLeft)).join("j", rights, rule).to(out());
      pairs.late.to(out("late"));
      const next = s.regroups ? pairs.keyBy(() => "all") : pairs;
      next.window(windowsOf(s.window)).aggregate("w", tally).to(out("windows"));
    });
    const lefts = trial.records().filter(({ value }) => isLeft(value));
    const rights = trial.records().filter(({ value }) => !isLeft(value));
    const joined = rangeJoin(lefts, rights, rule);
    const next = joined.rows.map((row) => (s.regroups ? { ...row, key: "all" } : row));
    expectSameRows(run.rows("out"), valuesOf(joined.rows));
    expectSameRows(run.rows("late"), valuesOf(joined.late));
    const windows = expectedWindows(next, s.window, expectedTally);
    expectSameRows(run.rows("windows"), valuesOf(windows.rows));
    expect(run.deadLetters()).toEqual([]);

    const pairsUnder = (changes) =>
      rangeJoin(lefts, rights, { ...rule, type: "inner", ...changes }).rows.length;
    trial.note("too late", joined.late.length > 0 && s.lateness > 0);
    trial.note("a late pair", pairsUnder({}) > pairsUnder({ lateness: 0 }));
    trial.note("a rejected pair", pairsUnder({}) < pairsUnder({ where: undefined }));
    trial.note("right first", s.between[1] < 0 && pairsUnder({}) > 0);
    trial.note("left first", s.between[0] > 0 && pairsUnder({}) > 0);
    for (const { left, right } of valuesOf(joined.rows)) {
      trial.note("a lone right", left === null);
      trial.note("a lone left", right === null);
    }
  });
});

test("dedupe with lateness keeps what the reference keeps, and passes it on as late", async () => {
  const shape = {
    within: fc.integer({ min: 0, max: 8 }),
    lateness: fc.constantFrom(1, 3, 10),
    keysStay: fc.constant(true),
  };
  await forAllTrials(shape, ["too late", "a late original", "a late repeat"], async (trial, s) => {
    const run = await trial.run((events) => {
      const kept = trial.keyed(events).dedupe("d", { within: s.within, lateness: s.lateness });
      kept.to(out()).late.to(out("late"));
      kept.dedupe("strict", { within: 0 }).late.to(out("behind"));
    });
    const { rows, late } = lenientDedupe(trial.records(), s.within, s.lateness);
    expectSameRows(run.rows("out"), valuesOf(rows));
    expectSameRows(run.rows("late"), valuesOf(late));
    expectSameRows(run.rows("behind"), valuesOf(rows.filter(isBehind)));
    const behind = trial.records().filter(isBehind).length;
    trial.note("too late", late.length > 0);
    trial.note("a late original", rows.some(isBehind));
    trial.note("a late repeat", behind > late.length + rows.filter(isBehind).length);
  });
});
