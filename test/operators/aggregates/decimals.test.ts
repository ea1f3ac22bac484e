import fc from "fast-check";
import { expect, test } from "vitest";
import {
  avg,
  countDistinct,
  Decimal,
  first,
  max,
  min,
  percentile,
  stddev,
  sum,
  topK,
} from "../../../src/index.js";
import { compare } from "../../../src/operators/aggregates/order.js";
import { keyIdOf, keyOf } from "../../../src/values/key.js";
import { decimalsEncoded, encodeValue } from "../../../src/values/storable.js";
import { weigh } from "../../../src/values/weigh.js";
import { accumulate, merged, resultOf, self } from "./harness.js";

const d = Decimal.from;

test.each([
  [[d("98765432109876543.21"), d("0.01")], "98765432109876543.22"],
  [[d("1.5"), d("1.50"), d("-3")], "0.00"],
  [[1, d("0.10"), 2n ** 64n], "18446744073709551617.10"],
  [[d("98765432109876543.21"), 0.1], "98765432109876543.31"],
  [[0.1, 0.2, d("1")], "1.30000000000000004"],
])("the sum of %o is %s", (values, total) => {
  expect(resultOf(sum(self), values)).toStrictEqual(d(total));
});

test.each([
  [[d("1.00"), d("2.00")], "1.50"],
  [[d("0.01"), 0], "0.005"],
  [[1, 1n, d("0.00")], "0.666666666666666667"],
  [[d("1e-20"), 0, 0], "0.000000000000000000003333"],
])("the mean of %o is %s", (values, mean) => {
  expect(resultOf(avg(self), values)).toStrictEqual(d(mean));
});

test("a sum of cents is that of their units, however it is cut and merged", () => {
  const cents = fc.array(fc.bigInt(-(10n ** 25n), 10n ** 25n), { minLength: 1 });
  fc.assert(
    fc.property(cents, fc.array(fc.nat(), { maxLength: 3 }), (units, cuts) => {
      const total = merged(
        sum(self),
        units.map((u) => new Decimal(u, 2)),
        cuts,
      );
      const expected = new Decimal(
        units.reduce((a, b) => a + b),
        2,
      );
      expect(sum(self).definition.builtIn.result(total)).toStrictEqual(expected);
    }),
    { seed: 1 },
  );
});

test.each([sum, avg, min, max])("%o of mixed values depends on neither order nor cuts", (make) => {
  const value = fc.constantFrom(1, 1.5, 0.1, 2n ** 60n, d("1.5"), d("1.50"), d("1.0"), d("0.10"));
  const aggregate = make(self);
  fc.assert(
    fc.property(fc.array(value), fc.array(fc.nat(), { maxLength: 3 }), (values, cuts) => {
      const result = aggregate.definition.builtIn.result(merged(aggregate, values, cuts));
      expect(result).toStrictEqual(resultOf(aggregate, values.toReversed()));
    }),
    { seed: 1 },
  );
});

test("totals with no decimal keep their released form, and such a total takes a decimal", () => {
  const forms = [
    [sum(self), "[2,5]", "5.25"],
    [avg(self), "[2,5]", "1.75"],
  ];
  for (const [aggregate, text, result] of forms) {
    const { builtIn } = aggregate.definition;
    expect(encodeValue(accumulate(aggregate, [2, 3n]), "it")).toBe(text);
    const total = builtIn.add(JSON.parse(text), d("0.25"));
    expect(builtIn.result(total)).toStrictEqual(d(result));
    expect(encodeValue(total, "it")).toContain('"$":"decimal"');
  }
});

test("a decimal too large to add safely is refused", () => {
  expect(() => resultOf(sum(self), [d("1e291")])).toThrow("beyond ±1e+290");
  expect(resultOf(sum(self), [d("1e-1000"), d("1e289")]).scale).toBe(1000);
  expect(resultOf(avg(self), [d("1e-1000"), d("1e289")]).scale).toBe(1000);
});

test("decimals rank among numbers and bigints by their exact values", () => {
  const [low, high] = [d("9007199254740992.1"), d("9007199254740992.2")];
  const sorted = [-Infinity, d("-10"), d("0.09"), 0.1, 2 ** 53, low, high, 10n ** 1200n, Infinity];
  sorted.forEach((a, i) =>
    sorted.forEach((b, j) => expect(Math.sign(compare(a, b))).toBe(Math.sign(i - j))),
  );
  expect(compare(0.1, d("0.10"))).toBe(0);
  expect(resultOf(max(self), [low, high, 5])).toStrictEqual(high);
  expect(resultOf(min(self), [1.5, d("1.50"), d("1.5")])).toStrictEqual(d("1.50"));
  expect(resultOf(topK(self, 2), [low, 5, high])).toStrictEqual([high, low]);
  expect(resultOf(first(self), [low, high])).toStrictEqual(low);
  expect(() => resultOf(max(self), ["a", low])).toThrow("cannot compare a Decimal");
  expect(() => resultOf(max(self), [low, new Date(0)])).toThrow("cannot compare a Date");
});

test("countDistinct tells values apart, and not their spellings", () => {
  const groups = [
    [7, 7n, d("7.00")],
    [1.5e-7, d("0.000000150")],
    [0, d("0.0")],
    [d("0.1"), 0.1],
    [d("0.10000000000000000001")],
    [10n ** 21n, d("1e21")],
    [d("1e-400")],
    ["7"],
  ];
  for (const group of groups) expect(resultOf(countDistinct(self), group)).toBe(1);
  expect(resultOf(countDistinct(self), groups.flat())).toBe(groups.length);
});

test("stddev sees differences that a number would lose, and a percentile is a number", () => {
  const close = ["1", "2", "3"].map((digit) => d(`98765432109876543.${digit}`));
  expect(resultOf(stddev(self), close)).toBeCloseTo(0.1, 14);
  expect(resultOf(percentile(self, 0.5), [d("1.25"), 9n, d("1.75"), 0])).toBe(1.5);
});

test("equal decimals are one key, which comes back as a decimal", () => {
  const before = decimalsEncoded();
  const ids = [d("1.50"), d("15e-1"), 1.5, "1.5", d("7.0"), 7n].map(keyIdOf);
  expect(ids).toEqual(["~i1.5m", "~i1.5m", "~n1.5", "1.5", "~i7m", "~i7"]);
  expect(decimalsEncoded()).toBe(before + 3);
  expect(keyOf(keyIdOf(["a", d("-100.10")]))).toStrictEqual(["a", d("-100.1")]);
});

test("a long decimal weighs what it takes", () => {
  expect(weigh(d("9".repeat(900)))).toBeGreaterThan(900);
  expect(weigh(d("12.30"))).toBeLessThan(64);
});
