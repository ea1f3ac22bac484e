import { inspect } from "node:util";
import { crc32 } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { decodeChunk, encodeChunk } from "../../src/engine/shuffle/chunk.js";
import {
  compressRecords,
  decodeRecords,
  encodeRecords,
} from "../../src/engine/shuffle/chunk-records.js";
import { readLastFrame, writeFrame } from "../../src/log/frame.js";
import {
  encodeBody,
  encodeSummary,
  storedRecordsIn,
  toRecord,
} from "../../src/log/record-codec.js";
import { decodeSnapshot, encodeSnapshot } from "../../src/log/snapshot.js";
import { Item } from "../../src/operators/runtime/item.js";

const RUNS = { seed: 11, numRuns: 1000 };
const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined });
const properties = maybe(fc.dictionary(fc.string(), fc.string(), { noNullPrototype: true }));
const events = fc.array(
  fc.record({
    sequenceNumber: fc.maxSafeNat(),
    enqueuedAtMs: fc.nat({ max: 2 ** 31 - 1 }).map((seconds) => seconds * 999),
    body: fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    partitionKey: maybe(fc.string()),
    properties,
    systemProperties: properties,
  }),
  { maxLength: 5 },
);

const head = { recordNumber: 1, position: 7, dueAtMs: Infinity };
const some = [{ sequenceNumber: 7, enqueuedAtMs: 5, body: Buffer.from("{}"), partitionKey: "k" }];
const record = { kind: "received", head, token: "t", events: some };
const shape = { layout: "fold", columns: [], version: 1 };
const stepOf = (buckets) => ({ shape, watermarkMs: -Infinity, buckets, bytes: 0 });
const chunkOf = (records) => ({ from: {}, senders: 1, number: 1, routes: [], marks: [], records });

const sender = { stage: "hub", partition: "0" };
const recordsIn = (chunk) => decodeRecords(chunk.records, sender, "it");
const compressed = (records) => compressRecords(encodeRecords(records, sender, "it"));

const PARSERS = {
  records: [
    Buffer.concat([encodeBody(record), encodeSummary(record, encodeBody(record))]),
    (bytes) => [...storedRecordsIn(bytes, "it")].map((r) => toRecord(r.summary, r.body, "it")),
  ],
  snapshots: [
    encodeSnapshot("s", {
      head,
      waiting: some,
      steps: new Map([["step", stepOf(new Map([["", new Map([["k", "1"]])]]))]]),
    }),
    (bytes) => decodeSnapshot("s", bytes, "it"),
  ],
  chunks: [encodeChunk(chunkOf(compressed([]))), (bytes) => recordsIn(decodeChunk(bytes, "it"))],
  tails: [encodeSummary(record), (bytes) => readLastFrame(bytes, "it").payload],
};

test("events survive being stored by column", () => {
  fc.assert(
    fc.property(events, (given) => {
      const stored = encodeSnapshot("s", { head, waiting: given, steps: new Map() });
      expect(decodeSnapshot("s", stored, "it").waiting).toEqual(given);
    }),
    { ...RUNS, numRuns: 200 },
  );
});

test("records cross a shuffle with all that steps can see of them", () => {
  const time = fc.integer({ min: -(2 ** 45), max: 2 ** 45 });
  const bound = fc.oneof(time, fc.constantFrom(-Infinity, Infinity));
  const place = fc.tuple(fc.constantFrom("hub", "other"), fc.constantFrom("0", "1"));
  const parts = fc.tuple(fc.nat(3), fc.string(), maybe(fc.string()), time, bound, bound, place);
  fc.assert(
    fc.property(events, fc.array(parts, { minLength: 5 }), (given, all) => {
      const records = given.map(({ body, ...event }, index) => {
        const [route, keyId, uid, timeMs, watermarkMs, progressMs, [source, partition]] =
          all[index];
        const item = new Item(
          body,
          uid,
          timeMs,
          { source, partition, event },
          watermarkMs,
          progressMs,
          0,
        );
        return { route, item: Object.assign(item, { keyId }) };
      });
      expect(recordsIn(chunkOf(compressed(records)))).toEqual(records);
    }),
    { ...RUNS, numRuns: 200 },
  );
});

test("values cross a shuffle whole, whether or not they have the same fields", () => {
  const name = fc.constantFrom("id", "at", "7", "$", "__proto__", "toString");
  const cell = fc.oneof(
    fc.constantFrom("a", "b", 1, -0, null, undefined, 5n),
    fc.date(),
    fc.array(fc.nat()),
  );
  const withFields = (names) =>
    fc.tuple(...names.map((n) => fc.tuple(fc.constant(n), cell))).map(Object.fromEntries);
  const names = fc.uniqueArray(name, { maxLength: 3 });
  const alike = names.chain((chosen) => fc.array(withFields(chosen), { maxLength: 3 }));
  const mixed = fc.array(fc.oneof(names.chain(withFields), cell), { maxLength: 3 });
  const origin = { source: "hub", partition: "0", event: { sequenceNumber: 1, enqueuedAtMs: 2 } };
  const seen = ({ item: { keyId, value } }) => [keyId, inspect(value)];
  let keysInAField = 0;
  fc.assert(
    fc.property(fc.oneof(alike, mixed), (values) => {
      const records = values.map((value) => {
        const keyId = typeof value?.id === "string" ? value.id : "other";
        return {
          route: 0,
          item: Object.assign(new Item(value, undefined, 0, origin, 0, 0, 0), { keyId }),
        };
      });
      if (String(encodeRecords(records, sender, "it")).includes('"keyIds":"id"')) keysInAField++;
      expect(recordsIn(chunkOf(compressed(records))).map(seen)).toEqual(records.map(seen));
    }),
    RUNS,
  );
  expect(keysInAField).toBeGreaterThan(0);
});

test("a snapshot too large for one frame comes back whole", () => {
  const cells = (from) =>
    new Map(Array.from({ length: 1500 }, (_, n) => [`${from + n}`, `"${"é".repeat(900)}"`]));
  const buckets = new Map([
    ["a", cells(0)],
    ["b", cells(5000)],
  ]);
  const steps = new Map([
    ["big", stepOf(buckets)],
    ["empty", stepOf(new Map())],
  ]);
  const read = decodeSnapshot("s", encodeSnapshot("s", { head, waiting: [], steps }), "it");
  expect([...read.steps.keys()]).toEqual(["big", "empty"]);
  expect([...read.steps.get("big").buckets].map(([name, b]) => [name, [...b]])).toEqual(
    [...buckets].map(([name, b]) => [name, [...b]]),
  );
});

test("a snapshot of text that takes three bytes a character comes back whole", () => {
  const cells = Array.from({ length: 200 }, (_, n) => [`${n}`, `"${"語".repeat(900)}"`]);
  const buckets = new Map([["a", new Map(cells)]]);
  const steps = new Map([["wide", { ...stepOf(buckets), bytes: 200 * 985 }]]);
  const read = decodeSnapshot("s", encodeSnapshot("s", { head, waiting: [], steps }), "it");
  expect([...read.steps.get("wide").buckets.get("a")]).toEqual(cells);
});

const splice = fc.tuple(fc.nat(), fc.nat(20), fc.uint8Array({ maxLength: 8 }));

test.each(Object.keys(PARSERS))("spliced %s are damage, or read as before", (name) => {
  const [valid, parse] = PARSERS[name];
  fc.assert(
    fc.property(splice, ([place, removed, added]) => {
      const at = place % (valid.length + 1);
      const bytes = Buffer.concat([valid.subarray(0, at), added, valid.subarray(at + removed)]);
      let read;
      try {
        read = parse(bytes);
      } catch (error) {
        expect(error.code).toBe("LOG_DAMAGED");
        return;
      }
      expect(read).toEqual(parse(valid));
    }),
    RUNS,
  );
});

test("a payload that is garbage under a good checksum is damage", () => {
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 64 }), (garbage) => {
      const frame = writeFrame("chunk", 1, "x".repeat(60));
      const end = frame.length - 8;
      frame.fill(0xff, 12, end).set(garbage, 12);
      frame.writeUInt32LE(crc32(frame.subarray(0, end)), end);
      expect(() => decodeChunk(frame, "it")).toThrow("LOG_DAMAGED");
    }),
    RUNS,
  );
});

test("a chunk that expands past the limit is refused", () => {
  const bomb = chunkOf(compressRecords(Buffer.alloc(17 * 1024 * 1024, " ")));
  expect(() => recordsIn(bomb)).toThrow(/LOG_DAMAGED.*larger than/);
});
