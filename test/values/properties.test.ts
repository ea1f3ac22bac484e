import fc from "fast-check";
import { expect, test } from "vitest";
import { canonicalProperties, canonicalSystemProperties } from "../../src/values/properties.js";

test("names start in lower case at every depth, and the later of two alike wins", () => {
  expect(canonicalProperties({ MyKey: 1, myKey: 2, URL: { Inner: [{ Deep: "Text" }] } })).toEqual({
    myKey: 2,
    uRL: { inner: [{ deep: "Text" }] },
  });
});

test.each([
  [new Uint8Array([9, 1, 2, 3]).subarray(1), "AQID"],
  [new Date("2023-03-13T01:25:02.250Z"), "2023-03-13T01:25:02.25Z"],
  [new Date("2023-03-13T01:20:00.000Z"), "2023-03-13T01:20:00Z"],
  [new Date("2023-03-13T01:20:00.001Z"), "2023-03-13T01:20:00.001Z"],
  [new Date(NaN), null],
  [2n ** 63n - 1n, JSON.parse("9223372036854775807")],
  [NaN, "NaN"],
  [-Infinity, "-Infinity"],
  [-0, 0],
  [undefined, null],
])("%s is given as the trigger gives it", (value, expected) => {
  expect(canonicalProperties({ value })).toEqual({ value: expected });
});

test.each([[undefined], [null], [{}], [[1]], ["text"]])("%j is no properties", (raw) => {
  expect(canonicalProperties(raw)).toBeUndefined();
  expect(canonicalSystemProperties(raw)).toBeUndefined();
});

test("the trigger's and the SDK's system properties come out the same", () => {
  const expected = {
    "message-id": "17",
    "content-type": "text/plain",
    "creation-time": "2023-03-13T01:25:02.25+00:00",
    "iothub-connection-device-id": "d1",
    "iothub-enqueuedtime": "2023-03-13T01:25:02.25Z",
  };
  const fromTrigger = {
    ...expected,
    "x-opt-sequence-number": 5,
    "x-opt-offset": "80",
    "x-opt-enqueued-time": "2023-03-13T01:25:02.25+00:00",
    "x-opt-partition-key": "k",
    SequenceNumber: 5,
    offset: 80,
    offsetString: "80",
    partitionKey: "k",
    enqueuedTimeUtc: "2023-03-13T01:25:02.25",
  };
  const fromSdk = {
    "iothub-connection-device-id": "d1",
    "iothub-enqueuedtime": 1678670702250,
    messageId: 17,
    contentType: "text/plain",
    creationTime: 1678670702250,
  };
  expect(canonicalSystemProperties(fromTrigger)).toEqual(expected);
  expect(canonicalSystemProperties(fromSdk)).toEqual(expected);
  expect(canonicalSystemProperties({ sequenceNumber: 5, partitionKey: null })).toBeUndefined();
});

test.each([canonicalProperties, canonicalSystemProperties])("__proto__ is dropped", (canonical) => {
  const result = canonical(JSON.parse('{"__proto__":{"admin":1},"a":{"__proto__":{"admin":1}}}'));
  expect(JSON.stringify(result)).toBe('{"a":{}}');
  expect([result.admin, result.a.admin]).toEqual([undefined, undefined]);
});

test("nesting is cut off, even in a cycle", () => {
  const cycle = {};
  cycle.next = cycle;
  expect(JSON.stringify(canonicalProperties(cycle))).toContain('{"next":null}');
});

test.each([canonicalProperties, canonicalSystemProperties])(
  "the form survives JSON and a second pass",
  (canonical) => {
    const names = fc.oneof(fc.string(), fc.constantFrom("MessageId", "creationTime", "Offset"));
    const values = fc.anything({ withBigInt: true, withDate: true, withTypedArray: true });
    fc.assert(
      fc.property(fc.dictionary(names, values), (raw) => {
        const once = canonical(raw);
        expect(canonical(JSON.parse(JSON.stringify(once ?? {})))).toEqual(once);
      }),
      { seed: 2, numRuns: 300 },
    );
  },
);
