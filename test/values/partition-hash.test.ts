import fc from "fast-check";
import { expect, test } from "vitest";
// The SDK does not export its hash, which makes it a fair second opinion.
import { mapPartitionKeyToId } from "../../node_modules/@azure/event-hubs/dist/esm/impl/partitionKeyToIdMapper.js";
import { partitionForKey } from "../../src/values/partition-hash.js";

test.each([
  ["7", 15263, 3, 31],
  ["device-1", 26788, 0, 4],
  ["abcdefghijkl", 2373, 1, 5],
  ["sensor-0000000042", 879, 3, 15],
  ["zürich-東京", 4516, 0, 4],
])("the key %s goes where the service sends it", (key, magnitude, of4, of32) => {
  const found = [65536, 4, 32].map((count) => partitionForKey(key, count));
  expect(found).toEqual([magnitude, of4, of32]);
});

test("every key goes where the SDK's own hash sends it", () => {
  const keys = fc.string({ unit: "binary", maxLength: 40, size: "max" });
  fc.assert(
    fc.property(keys, fc.integer({ min: 1, max: 1024 }), (key, count) => {
      expect(partitionForKey(key, count)).toBe(mapPartitionKeyToId(key, count));
    }),
    { seed: 1, numRuns: 1000, examples: [["", 7]] },
  );
});
