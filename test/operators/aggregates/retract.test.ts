import fc from "fast-check";
import { expect, test } from "vitest";
import * as onceflow from "../../../src/index.js";
import { resultOf, self, stored } from "./harness.js";

const { avg, count, Decimal, sum } = onceflow;

const values = fc.oneof(
  fc.integer({ min: -5, max: 5 }),
  fc.maxSafeInteger(),
  fc.bigInt(-(10n ** 40n), 10n ** 40n),
  fc.double({ min: -1e290, max: 1e290, noNaN: true }),
  fc.constantFrom(0.1, 0.5, -0.5, -0, 1e290, -1e290, 2 ** 53, 5e-324, 0n),
  fc.tuple(fc.bigInt(-(10n ** 20n), 10n ** 20n), fc.nat(3)).map(([u, s]) => new Decimal(u, s)),
);

/** Adds each value, and takes back the one at each index. Returns the result after every step. */
function play(aggregate, steps) {
  const { builtIn } = aggregate.definition;
  let accumulator = builtIn.initialRetractable?.() ?? builtIn.initial();
  const held = [];
  return steps.map((step) => {
    if ("add" in step) {
      const input = builtIn.check(step.add);
      held.push({ value: step.add, input: stored(input) });
      accumulator = builtIn.add(accumulator, input, 0, 0);
    } else if (held.length > 0) {
      const [{ input }] = held.splice(step.take % held.length, 1);
      accumulator = builtIn.retract(accumulator, input);
    }
    accumulator = stored(accumulator);
    return { result: builtIn.result(accumulator), left: held.map(({ value }) => value) };
  });
}

test.each([
  ["count", count(self)],
  ["sum", sum(self)],
  ["avg", avg(self)],
])("%s after a retraction is what it would have been without that input", (_, aggregate) => {
  const step = fc.oneof(fc.record({ add: values }), fc.record({ take: fc.nat() }));
  fc.assert(
    fc.property(fc.array(step, { maxLength: 30, size: "max" }), (steps) => {
      for (const { result, left } of play(aggregate, steps)) {
        expect(result).toStrictEqual(resultOf(aggregate, left));
      }
    }),
    { seed: 1, numRuns: 150 },
  );
});

test.each([
  ["a bigint", 2n],
  ["a fraction", 0.1],
  ["a huge number", 1e290],
  ["a decimal", Decimal.from("0.125")],
])("a sum forgets %s that was taken back", (_, value) => {
  const results = play(sum(self), [{ add: 7 }, { add: value }, { take: 1 }, { take: 0 }]);
  expect(results.slice(2).map(({ result }) => result)).toStrictEqual([7, null]);
});

test("a count's input is storable, whatever was counted", () => {
  const results = play(count(), [{ add: new URL("https://example.com") }, { take: 0 }]);
  expect(results.map(({ result }) => result)).toEqual([1, 0]);
});

test("an infinity never gets in, so it never needs taking back", () => {
  expect(() => play(sum(self), [{ add: Infinity }])).toThrow("needs a number");
});

test("a total that did not count its values refuses to guess", () => {
  const { builtIn } = sum(self).definition;
  expect(() => builtIn.retract(builtIn.add(builtIn.initial(), 1), 1)).toThrow("initialRetractable");
});

test("aggregates that round or sketch offer no retraction", () => {
  const inexact = [onceflow.stddev(self), onceflow.percentile(self, 0.5), onceflow.max(self)];
  expect(inexact.filter(({ definition }) => definition.builtIn.retract)).toEqual([]);
});
