import { describe, expect, test } from "vitest";
import {
  countIdMismatches,
  countStepsBack,
  countUnwatched,
  countWrongWindows,
  judgeReceipts,
  judgeTotals,
} from "./judge.js";

const sent = [
  { number: 0, account: "a", amount: 1 },
  { number: 1, account: "a", amount: 20 },
  { number: 2, account: "a", amount: 300 },
  { number: 3, account: "b", amount: 4000 },
];
const receipts = sent.map((payment, i) => ({ ...payment, id: 7 ** (i + 1) }));

/** The table as it would be had the receipts at these indexes been counted. */
function rowsOf(...indexes) {
  const rows = {};
  for (const { account, amount, id } of indexes.map((i) => receipts[i])) {
    const row = (rows[account] ??= { account, payments: 0, amount: 0, idSum: 0 });
    row.payments++;
    row.amount += amount;
    row.idSum += id;
  }
  return Object.values(rows);
}

const cases = [
  ["each event once, in any order", [3, 1, 0, 2], 0, 0],
  ["two events missing", [0, 3], 2, 0],
  ["a whole account missing", [0, 1, 2], 1, 0],
  ["nothing at all", [], 4, 0],
  ["one event three times", [0, 1, 1, 1, 2, 3], 0, 2],
  ["a loss in one account and a double in another", [0, 1, 3, 3], 1, 1],
  ["a loss and a double in one account", [0, 0, 2, 3], 1, 1],
];

describe("totals", () => {
  test.each(cases)("%s", (_name, counted, lost, doubled) => {
    expect(judgeTotals(sent, rowsOf(...counted))).toEqual({ lost, doubled });
  });

  test("a row for an account that sent nothing is too many", () => {
    const rows = [...rowsOf(0, 1, 2, 3), { account: "c", payments: 2, amount: 5 }];
    expect(judgeTotals(sent, rows)).toEqual({ lost: 0, doubled: 2 });
  });

  test.each(["payments", "amount"])("a row with no readable %s never passes", (column) => {
    const rows = rowsOf(0, 1, 2, 3).map((row) => ({ ...row, [column]: NaN }));
    expect(judgeTotals(sent, rows).lost).not.toBe(0);
  });
});

describe("receipts", () => {
  test.each(cases)("%s", (_name, written, lost, doubled) => {
    const lines = written.map((i) => receipts[i]);
    expect(judgeReceipts(sent, lines)).toEqual({ lost, doubled, foreign: 0 });
  });

  test.each([{ amount: 2 }, { account: "b" }, { number: 9 }])("one changed to %o", (change) => {
    const lines = receipts.with(0, { ...receipts[0], ...change });
    expect(judgeReceipts(sent, lines)).toEqual({ lost: 1, doubled: 0, foreign: 1 });
  });
});

test("an event that got one id in the blobs and another in the totals is caught", () => {
  const rows = rowsOf(0, 1, 2, 3);
  const withoutIds = rows.map((row) => ({ ...row, idSum: undefined }));
  expect(countIdMismatches(receipts, rows)).toBe(0);
  expect(countIdMismatches(receipts.with(1, { ...receipts[1], id: 5 }), rows)).toBe(1);
  expect(countIdMismatches(receipts, withoutIds)).toBe(2);
});

const writesOf = (text) =>
  text.split(" ").map(([account, payments]) => ({ account, payments: Number(payments) }));

test.each([
  ["a1 a2 a2 a5", 0],
  ["a5 b1 a6 b2", 0],
  ["a5 a3 a6", 1],
  ["a5 a3 a4 b2 a1 b1", 3],
])("the writes %s go back %i times", (writes, stepsBack) => {
  expect(countStepsBack(writesOf(writes))).toBe(stepsBack);
});

test("a row that changed unwatched is noticed", () => {
  const rows = rowsOf(0, 1, 2, 3);
  expect(countUnwatched(writesOf("a1 b1 a3"), rows)).toBe(0);
  expect(countUnwatched(writesOf("a1 b1"), rows)).toBe(1);
  expect(countUnwatched([], rows)).toBe(2);
});

describe("windows", () => {
  const timed = sent.map((payment, i) => ({ ...payment, timeMs: [0, 999, 1000, 500][i] }));
  const first = { account: "a", startMs: 0, payments: 2, amount: 21 };
  const second = { account: "a", startMs: 1000, payments: 1, amount: 300 };
  const other = { account: "b", startMs: 0, payments: 1, amount: 4000 };

  test.each([
    ["the right rows", [other, second, first], 0],
    ["a missing row", [first, other], 1],
    ["a repeated row", [first, second, other, second], 1],
    ["a row with no payments behind it", [first, second, other, { ...other, startMs: 1000 }], 1],
    ["a row that lacks a payment", [{ ...first, payments: 1, amount: 1 }, second, other], 1],
    ["two payments swapped", [{ ...first, amount: 301 }, { ...second, amount: 20 }, other], 2],
  ])("%s", (_, rows, wrong) => {
    expect(countWrongWindows(timed, 1000, rows)).toBe(wrong);
  });
});
