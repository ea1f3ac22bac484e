import { describe, expect, test } from "vitest";
import {
  avg,
  count,
  countDistinct,
  first,
  last,
  max,
  min,
  percentile,
  stddev,
  sum,
  topK,
} from "../../../src/operators/aggregates/index.js";
import { encodeValue } from "../../../src/values/storable.js";
import { accumulate, merged, resultOf, self } from "./harness.js";

const badValue = (words) =>
  expect.objectContaining({ code: "BAD_VALUE", message: expect.stringContaining(words) });

test("with no values, counts are 0 and everything else is null", () => {
  const nothing = [null, undefined];
  for (const make of [count, countDistinct]) expect(resultOf(make(self), nothing)).toBe(0);
  for (const make of [sum, avg, min, max, first, last, stddev])
    expect(resultOf(make(self), nothing)).toBeNull();
  for (const make of [percentile, topK]) expect(resultOf(make(self, 1), nothing)).toBeNull();
});

test("zero, false and empty text are values", () => {
  expect(resultOf(count(self), [0, false, "", null])).toBe(3);
  expect(resultOf(count(), [{}, {}])).toBe(2);
  expect(resultOf(sum(self), [0])).toBe(0);
  expect(resultOf(first(self), [false, true])).toBe(false);
});

describe("sum", () => {
  test.each([
    [Array(10).fill(0.1), 1],
    [[1e100, 1, -1e100], 1],
    [[1e-16, 1, 1e16], 10000000000000002],
    [[Number.MAX_SAFE_INTEGER, 2], 9007199254740993n],
    [[Number.MAX_SAFE_INTEGER, 2, -5], 9007199254740988],
    [[1, 9007199254740993n, 1], 9007199254740995n],
    [[1n, 2n], 3n],
    [[9007199254740993n, -9007199254740992n, 0.5], 1.5],
  ])("of %s is %s", (values, total) => expect(resultOf(sum(self), values)).toBe(total));
});

test.each([sum, avg, stddev, (selector) => percentile(selector, 0.5)])(
  "%o refuses what is not a usable number",
  (make) => {
    for (const value of ["12 secret", NaN, Infinity, true, {}, new Date(0), 1e300, 10n ** 400n]) {
      expect(() => resultOf(make(self), [value])).toThrow(badValue("return null to skip it"));
    }
    expect(() => resultOf(make(self), ["12 secret"])).not.toThrow(/secret/);
  },
);

test("stddev is the sample's unless told otherwise, and keeps the digits of large values", () => {
  expect(resultOf(stddev(self), [5])).toBeNull();
  expect(resultOf(stddev(self, { population: true }), [5])).toBe(0);
  expect(resultOf(stddev(self, { population: true }), [2, 4, 4, 4, 5, 5, 7, 9])).toBeCloseTo(2, 14);
  expect(resultOf(stddev(self), [1e15 + 1, 1e15 + 2, 1e15 + 3])).toBe(1);
  expect(
    resultOf(
      stddev(self),
      [1n, 2n, 3n].map((n) => 10n ** 19n + n),
    ),
  ).toBe(1);
});

describe("min and max", () => {
  test("compare numbers with bigints, Dates by time, and text by code point", () => {
    expect(resultOf(max(self), [2 ** 53, 9007199254740993n, 5])).toBe(9007199254740993n);
    expect(resultOf(min(self), [new Date(5), new Date(-5)])).toEqual(new Date(-5));
    expect(resultOf(max(self), ["\uff5e", "😀", "z"])).toBe("😀");
  });

  test("refuse text among numbers, yet sessions of each still merge", () => {
    expect(() => resultOf(min(self), [1, "0"])).toThrow(badValue("holds numbers"));
    expect(merged(min(self), ["0", 1], [1])).toBe(1);
    for (const value of [NaN, new Date(NaN), true, []]) {
      expect(() => resultOf(max(self), [value])).toThrow(badValue("ranks numbers"));
    }
  });
});

test("countDistinct tells types apart, but not a number from an equal bigint", () => {
  const long = "x".repeat(100_000);
  const values = [
    7,
    7n,
    "7",
    "~7",
    0,
    -0,
    true,
    new Date(7),
    [7, "7"],
    [7n, "7"],
    long,
    long,
    `${long}y`,
  ];
  expect(resultOf(countDistinct(self), values)).toBe(9);
  expect(encodeValue(accumulate(countDistinct(self), values), "state").length).toBeLessThan(200);
  expect(() => resultOf(countDistinct(self), [{}])).toThrow(badValue("an object"));
});

describe("kept values", () => {
  const keepers = [first(), last(), topK(self, 1, { by: () => 1 })];

  test.each(keepers)("share nothing with the event or the result (%#)", (aggregate) => {
    const { result } = aggregate.definition.builtIn;
    const event = { tags: ["a"] };
    const accumulator = accumulate(aggregate, [event], { storeEvery: NaN });
    event.tags.push("from the event");
    [result(accumulator)].flat()[0].tags.push("from the result");
    expect([result(accumulator)].flat()).toEqual([{ tags: ["a"] }]);
  });

  test("a Date is copied too", () => {
    const date = new Date(1);
    const accumulator = accumulate(max(self), [date], { storeEvery: NaN });
    date.setTime(2);
    max(self).definition.builtIn.result(accumulator).setTime(3);
    expect(accumulator).toEqual(new Date(1));
  });

  test.each(keepers)("are refused if they cannot be stored (%#)", (aggregate) => {
    const tooDeepForARow = JSON.parse("[".repeat(255) + "]".repeat(255));
    for (const value of [{ run() {} }, new URL("http://localhost"), tooDeepForARow]) {
      expect(() => resultOf(aggregate, [value])).toThrow(badValue("cannot keep"));
    }
  });
});

test("bad arguments are refused when the pipeline is defined", () => {
  const mistakes = [
    () => sum("amount"),
    () => avg(),
    () => count("id"),
    () => percentile(self, 95),
    () => percentile(self, NaN),
    () => topK(self, 0),
    () => topK(self, 1001),
    () => topK(self, 3, { by: "delay" }),
    () => countDistinct(self, { exactUpTo: 100_001 }),
  ];
  for (const mistake of mistakes) expect(mistake).toThrow(/^INVALID_PIPELINE/);
});
