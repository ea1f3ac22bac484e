import fc from "fast-check";
import { expect, test } from "vitest";
import { hasNull, keyIdOf, keyOf } from "../../src/values/key.js";

const part = fc.oneof(
  fc.string({ unit: fc.constantFrom("~", "n", "a", "s", "7", '"', "[", "z") }),
  fc.double({ noNaN: true }).map((number) => number + 0),
  fc.bigInt(),
  fc.boolean(),
  fc.date({ noInvalidDate: true }),
  fc.constant(null),
);

test("a key can be read back from its id, so no two keys share one", () => {
  fc.assert(
    fc.property(fc.oneof(part, fc.array(part)), (key) => {
      expect(keyOf(keyIdOf(key))).toStrictEqual(key);
      expect(hasNull(keyIdOf(key))).toBe([key].flat().includes(null));
    }),
    { seed: 3, numRuns: 2000 },
  );
});

test("zero has one id, whatever its sign", () => {
  expect(keyIdOf(-0)).toBe(keyIdOf(0));
});

test.each([
  [undefined, "undefined. Check the field's name"],
  [["a", undefined], "undefined"],
  [NaN, "NaN"],
  [{ id: 1 }, "an object"],
  [[["nested"]], "an array"],
  [new Date(NaN), "an invalid Date"],
  ["x".repeat(9000), "over the limit of 8192"],
])("unfit key %# is refused", (key, reason) => {
  expect(() => keyIdOf(key)).toThrow(reason);
});
