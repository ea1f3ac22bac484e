import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { clone } from "../../src/values/clone.js";
import { pack, unpack } from "../../src/values/pack.js";
import { decodeValue, encodeValue } from "../../src/values/storable.js";

const name = fc.oneof(fc.constantFrom("$", "v", "__proto__", "toJSON", "0"), fc.string());
const { value: storable } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.constantFrom(null, undefined, true, -0, NaN, -Infinity, '{"$":"date"}', "\ud800"),
    fc.double(),
    fc.bigInt(),
    fc.string({ unit: "binary" }),
    fc.date(),
    fc.uint8Array(),
    fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    fc.array(tie("value"), { maxLength: 3 }),
    fc.array(tie("value"), { maxLength: 3 }).map((items) => new Set(items)),
    fc.array(fc.tuple(tie("value"), tie("value")), { maxLength: 3 }).map((e) => new Map(e)),
    fc.dictionary(name, tie("value"), { maxKeys: 3 }),
  ),
}));

/** Shows every type and prototype, and the order of entries, which deep equality would not. */
function shown(value) {
  if (typeof value !== "object" || value === null) {
    return [typeof value, Object.is(value, -0) ? "-0" : String(value)];
  }
  const type = Object.getPrototypeOf(value)?.constructor.name ?? "no prototype";
  if (value instanceof Date) return [type, String(value.getTime())];
  return [type, (Symbol.iterator in value ? [...value] : Object.entries(value)).map(shown)];
}

test.each([
  ["text", (value) => decodeValue(Buffer.from(encodeValue(value, "it")).toString())],
  ["packed bytes", (value) => unpack(pack(value, "it"))],
  ["a clone", clone],
])("every storable value comes back the same from %s", (_, roundTrip) => {
  fc.assert(
    fc.property(storable, (value) => {
      const before = shown(value);
      expect(shown(roundTrip(value))).toEqual(before);
      expect(shown(value)).toEqual(before);
    }),
    { seed: 7, numRuns: 1500 },
  );
});

test("a clone shares nothing that can change, except class instances", () => {
  const url = new URL("https://example.com");
  const original = { list: [{}], map: new Map([[1, []]]), at: new Date(0), url };
  const copy = clone(original);
  copy.list[0].x = 1;
  copy.map.get(1).push(1);
  copy.at.setTime(5);
  expect(original).toEqual({ list: [{}], map: new Map([[1, []]]), at: new Date(0), url });
  expect(copy.url).toBe(url);
});

describe("what cannot be stored is refused by name", () => {
  class Money {}
  const cycle = { children: [] };
  cycle.children.push(cycle, cycle);

  test.each([
    [{ total: { add() {} } }, "a function at .total.add"],
    [{ prices: [1, new Money()] }, "an instance of Money at .prices[1]"],
    [new Map([["k", Symbol("s")]]), "a symbol at [0][1]"],
    [{ pending: Promise.resolve() }, "an instance of Promise at .pending"],
    [new Float64Array(1), "an instance of Float64Array"],
    [cycle, "a cycle"],
  ])("case %#", (value, problem) => {
    expect(() => encodeValue(value, "the state")).toThrow(
      `UNSTORABLE_VALUE: the state holds ${problem}`,
    );
  });
});
