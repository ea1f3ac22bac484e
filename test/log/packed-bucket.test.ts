import fc from "fast-check";
import { expect, test } from "vitest";
import { PackedBucket } from "../../src/log/packed-bucket.js";

const sorted = (cells) => [...cells].sort(([a], [b]) => (a < b ? -1 : 1));

test("a packed bucket does what a Map does", () => {
  // The lengths stand on each side of what a record holds, and of what fits where it is.
  const lengths = fc.constantFrom(0, 1, 2, 9, 10, 11, 245, 246, 247, 254, 255, 256, 300);
  const text = (characters) =>
    fc.tuple(fc.constantFrom(...characters), lengths).map(([one, length]) => one.repeat(length));
  const key = fc.oneof(fc.nat(20).map(String), text(["a", "š", "\0"]));
  const value = fc.option(text(["1", "ÿ", "Ā", "\ud800"]), { freq: 3 });
  fc.assert(
    fc.property(fc.array(fc.tuple(key, value), { maxLength: 200, size: "max" }), (writes) => {
      const [packed, map] = [new PackedBucket([]), new Map()];
      for (const [name, text] of writes) {
        for (const bucket of [packed, map]) {
          if (text === null) bucket.delete(name);
          else bucket.set(name, text);
        }
        expect([packed.get(name), packed.size]).toEqual([map.get(name), map.size]);
      }
      expect(writes.map(([name]) => packed.get(name))).toEqual(
        writes.map(([name]) => map.get(name)),
      );
      expect(sorted(packed)).toEqual(sorted(map));
      expect([...packed.keys()].sort()).toEqual([...map.keys()].sort());
    }),
    { seed: 9, numRuns: 300 },
  );
});

test("cells that come and go leave the rest as they were", () => {
  const packed = new PackedBucket([["kept", "1"]]);
  for (let key = 0; key < 100_000; key++) {
    packed.set(`key ${key}`, String(key));
    packed.delete(`key ${key - 3}`);
  }
  expect(sorted(packed)).toEqual([
    ["kept", "1"],
    ...[99_997, 99_998, 99_999].map((key) => [`key ${key}`, String(key)]),
  ]);
});

// Among this many, about ten pairs have one hash, whatever the seed.
test("keys with the same hash stay apart", () => {
  const keys = Array.from({ length: 300_000 }, (_, index) => `${Math.imul(index, 0x9e3779b1)}`);
  const packed = new PackedBucket(keys.map((key) => [key, key]));
  expect(packed.size).toBe(keys.length);
  expect(keys.filter((key) => packed.get(key) !== key)).toEqual([]);
});
