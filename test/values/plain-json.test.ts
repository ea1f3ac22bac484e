import fc from "fast-check";
import { expect, test } from "vitest";
import { toPlainJson } from "../../src/values/plain-json.js";

test("JSON stays as it is, even beside a value that needs care", () => {
  fc.assert(
    fc.property(fc.jsonValue(), (value) => {
      expect(toPlainJson(value)).toBe(JSON.stringify(value));
      expect(toPlainJson([value, 1n])).toBe(JSON.stringify([value, 1]));
    }),
    { seed: 5, numRuns: 300 },
  );
});

test("what JSON.stringify would drop or refuse is kept", () => {
  const row = {
    id: 9007199254740993n,
    at: new Date(0),
    tags: new Set(["a"]),
    counts: new Map([[7, NaN]]),
    raw: Buffer.from("hi"),
    absent: undefined,
    money: { toJSON: () => ({ cents: 5n }) },
  };
  expect(toPlainJson(row)).toBe(
    '{"id":9007199254740993,"at":"1970-01-01T00:00:00.000Z","tags":["a"],' +
      '"counts":{"7":"NaN"},"raw":"aGk=","money":{"cents":5}}',
  );
});

test("a cycle is refused", () => {
  const row = { id: 1n };
  row.self = row;
  expect(() => toPlainJson(row)).toThrow("a cycle");
});
