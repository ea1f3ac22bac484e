import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { countDistinct, percentile } from "../../../src/operators/aggregates/index.js";
import { encodeValue } from "../../../src/values/storable.js";
import { accumulate, merged, percentileCont, resultOf, seededRandom, self } from "./harness.js";

const rarely = { storeEvery: 20_000 };
const listOf = (length, make) => Array.from({ length }, (_, index) => make(index));
const textOf = (accumulator) => encodeValue(accumulator, "state");

test.each([countDistinct(self, { exactUpTo: 8 }), percentile(self, 0.5, { exactUpTo: 8 })])(
  "the state is the same in any order and grouping, on both sides of the exact limit (%#)",
  (aggregate) => {
    const values = fc.array(
      fc.integer({ min: -12, max: 12 }).map((n) => n / 3),
      { maxLength: 30 },
    );
    const property = fc.property(values, fc.array(fc.nat(), { maxLength: 4 }), (all, cuts) => {
      expect(textOf(merged(aggregate, all.toReversed(), cuts))).toBe(
        textOf(accumulate(aggregate, all)),
      );
    });
    fc.assert(property, { seed: 2, numRuns: 150 });
  },
);

describe("countDistinct", () => {
  test("is exact up to 10,000 values, and never falls back below that", () => {
    expect(
      resultOf(
        countDistinct(self),
        listOf(20_000, (i) => i % 10_000),
        rarely,
      ),
    ).toBe(10_000);
    expect(resultOf(countDistinct(self), listOf(10_001, self), rarely)).toBeGreaterThan(10_000);
  });

  test("has the stated standard error, and no bias", () => {
    const errors = listOf(40, (run) => {
      const size = 11_000 + run * 2000;
      const make = run % 2 ? (i) => `device-${run}-${i}` : (i) => run * 1e6 + i;
      return resultOf(countDistinct(self, { exactUpTo: 0 }), listOf(size, make), rarely) / size - 1;
    });
    expect(Math.hypot(...errors) / Math.sqrt(errors.length)).toBeLessThan(0.0081);
    expect(Math.abs(errors.reduce((a, b) => a + b) / errors.length)).toBeLessThan(0.003);
  });

  test("counts a million values in 22 KB", () => {
    const accumulator = accumulate(countDistinct(self), listOf(1e6, self), rarely);
    expect(textOf(accumulator).length).toBeLessThan(22_000);
    expect(
      Math.abs(countDistinct(self).definition.builtIn.result(accumulator) / 1e6 - 1),
    ).toBeLessThan(0.025);
  });

  test("keeps its hash, since sketches are stored", () => {
    const sketch = accumulate(countDistinct(self, { exactUpTo: 0 }), ["a", 1, "æ".repeat(50)]);
    expect([...sketch.entries()].filter(([, rank]) => rank > 0).join(" ")).toMatchInlineSnapshot(
      `"2885,2 5582,1 12937,1"`,
    );
  });
});

describe("percentile", () => {
  test("stays exact while values repeat", () => {
    const values = listOf(50_000, (i) => ((i * i) % 9973) / 7);
    expect(resultOf(percentile(self, 0.9), values, rarely)).toBe(percentileCont(values, 0.9));
  });

  test.each([
    ["a factor of 7", (r) => 100 + 600 * r(), 0.0005],
    ["nine orders", (r) => 10 ** (9 * r() - 3), 0.004],
    ["nine orders of each sign", (r) => Math.sign(r() - 0.3) * 10 ** (9 * r()), 0.008],
    ["500 orders of each sign", (r) => Math.sign(r() - 0.3) * 10 ** (500 * r() - 250), 0.5],
  ])("over %s keeps its bound, its size and its independence of order", (_, make, bound) => {
    const random = seededRandom(7);
    const values = listOf(40_000, () => make(random));
    const accumulator = accumulate(percentile(self, 0), values, rarely);
    expect(textOf(accumulator).length).toBeLessThan(50_000);
    const sorted = values.toSorted((a, b) => a - b);
    expect(merged(percentile(self, 0), sorted, [50, 12_000, 39_000], rarely)).toEqual(accumulator);
    for (const fraction of [0, 0.001, 0.1, 0.5, 0.75, 0.95, 0.999, 1]) {
      const result = percentile(self, fraction).definition.builtIn.result(accumulator);
      expect(Math.abs(result / percentileCont(sorted, fraction) - 1)).toBeLessThanOrEqual(
        fraction % 1 ? bound : 0,
      );
    }
  });
});
