import fc from "fast-check";
import { expect, test } from "vitest";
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
import { merged, percentileCont, self } from "./harness.js";

const integer = fc.integer({ min: -20, max: 20 });
const SCALE = 2 ** 200;
/** Multiples of 1 / SCALE, so that a bigint holds their exact sum. */
const double = fc
  .tuple(fc.oneof(integer, fc.maxSafeInteger()), fc.integer({ min: -120, max: 40 }))
  .map(([mantissa, exponent]) => mantissa * 2 ** exponent);
const exactSum = (values) =>
  Number(values.reduce((total, v) => total + BigInt(v * SCALE), 0n)) / SCALE;
const orNull = (values, compute) => (values.length === 0 ? null : compute());

/** Events with nulls and tied times, stored after every add, and cut into runs that are merged. */
function check(aggregate, value, judge) {
  const events = fc.array(fc.record({ value: fc.option(value), time: integer }), { maxLength: 40 });
  const property = fc.property(events, fc.array(fc.nat(), { maxLength: 4 }), (all, cuts) => {
    const accumulator = merged(
      aggregate,
      all.map((e) => e.value),
      cuts,
      { times: all.map((e) => e.time) },
    );
    const present = all.filter((e) => e.value !== null);
    judge(
      expect(aggregate.definition.builtIn.result(accumulator)),
      present.map((e) => e.value),
      present,
    );
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
}

test("count and countDistinct", () => {
  const value = fc.oneof(integer, fc.string({ maxLength: 1 }), fc.boolean());
  check(count(self), value, (result, values) => result.toBe(values.length));
  check(countDistinct(self), value, (result, values) => result.toBe(new Set(values).size));
});

test("sum and avg round the exact total once", () => {
  const fraction = double.filter((value) => !Number.isSafeInteger(value));
  check(sum(self), fraction, (result, values) =>
    result.toBe(orNull(values, () => exactSum(values))),
  );
  check(avg(self), double, (result, values) =>
    result.toBe(orNull(values, () => exactSum(values) / values.length)),
  );
});

test("sum of whole numbers is exact at any size", () => {
  check(sum(self), fc.oneof(fc.maxSafeInteger(), fc.bigInt()), (result, values) => {
    const total = values.reduce((all, value) => all + BigInt(value), 0n);
    const isNumber =
      values.every((v) => typeof v === "number") && Number.isSafeInteger(Number(total));
    result.toBe(orNull(values, () => (isNumber ? Number(total) : total)));
  });
});

test("stddev", () => {
  check(
    stddev(self),
    integer.map((n) => 1e12 + n / 8),
    (result, values) => {
      if (values.length < 2) return result.toBeNull();
      const small = values.map((value) => value - 1e12);
      const mean = small.reduce((a, b) => a + b) / small.length;
      const squares = small.reduce((total, value) => total + (value - mean) ** 2, 0);
      result.toBeCloseTo(Math.sqrt(squares / (small.length - 1)), 12);
    },
  );
});

test("min and max", () => {
  check(min(self), double, (result, values) =>
    result.toBe(orNull(values, () => Math.min(...values))),
  );
  check(max(self), fc.string({ unit: "binary", maxLength: 2 }), (result, values) =>
    result.toBe(
      values.toSorted((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b))).at(-1) ?? null,
    ),
  );
});

test("first and last go by event time, then arrival", () => {
  const inOrder = (events) => events.toSorted((a, b) => a.time - b.time).map((e) => e.value);
  check(first(self), fc.nat(), (result, _, events) => result.toBe(inOrder(events)[0] ?? null));
  check(last(self), fc.nat(), (result, _, events) => result.toBe(inOrder(events).at(-1) ?? null));
});

test.each([0, 0.25, 0.5, 0.99, 1])("percentile %d is percentile_cont", (fraction) => {
  check(percentile(self, fraction), fc.oneof(integer, double), (result, values) =>
    result.toBe(percentileCont(values, fraction)),
  );
});

test("topK", () => {
  check(topK(self, 3), integer, (result, values) =>
    result.toEqual(orNull(values, () => values.toSorted((a, b) => b - a).slice(0, 3))),
  );
  const item = fc.record({ id: fc.nat(9), rank: fc.nat(2) }, { noNullPrototype: true });
  check(
    topK((e) => e?.id, 4, { by: (e) => e.rank, least: true }),
    item,
    (result, values, events) => {
      const sorted = events.toSorted(
        (a, b) => a.value.rank - b.value.rank || a.time - b.time || a.value.id - b.value.id,
      );
      result.toEqual(orNull(values, () => sorted.slice(0, 4).map((e) => e.value.id)));
    },
  );
});
