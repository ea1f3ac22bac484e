import fc from "fast-check";
import { expect, test } from "vitest";
import { fromNumberColumn, toNumberColumn } from "../../src/values/number-column.js";

test("any numbers come back from a column's JSON exactly", () => {
  const start = fc.oneof(fc.double(), fc.maxSafeInteger(), fc.constantFrom(-Infinity, Infinity));
  const run = fc
    .tuple(start, fc.constantFrom(0, 1, -3, 0.1, 2 ** 40), fc.nat(20))
    .map(([first, step, length]) => Array.from({ length }, (_, index) => first + step * index + 0));
  fc.assert(
    fc.property(fc.array(run), (runs) => {
      const numbers = Float64Array.from(runs.flat());
      const stored = JSON.parse(JSON.stringify(toNumberColumn(numbers)));
      expect([...fromNumberColumn(stored, numbers.length)]).toEqual([...numbers]);
    }),
    { seed: 5, numRuns: 1000 },
  );
});

test("a run takes one entry, however long it is", () => {
  const consecutive = Array.from({ length: 1000 }, (_, index) => 5000 + index);
  const numbers = Float64Array.from([...consecutive, ...Array(1000).fill(-Infinity)]);
  expect(toNumberColumn(numbers)).toEqual([5000, [1, 999], "-Infinity", [0, 999]]);
});

test.each([[[1]], [[1, 2, 3]], [[[1, 2 ** 40]]]])("%j is refused as two numbers", (column) => {
  expect(() => fromNumberColumn(column, 2)).toThrow("wrong length");
});
