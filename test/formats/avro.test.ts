import { gzipSync } from "node:zlib";
import avsc from "avsc";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Decimal } from "onceflow";
import {
  avroLong,
  avroRecord,
  captureFile,
  container,
  rawContainer,
  readFile,
  refusal,
  source,
} from "./support.js";

const read = (body, options = {}) => source({ format: "avro", ...options }).read(body);
const logical = (type, logicalType, more = {}) => ({ type, logicalType, ...more });

const ORDER = avroRecord({
  id: "long",
  note: ["null", "string", "int", "double"],
  state: { type: "enum", name: "State", symbols: ["NEW", "PAID"] },
  tags: { type: "map", values: { type: "array", items: "boolean" } },
  next: ["null", "Row"],
});
const plain = { id: 1, note: null, state: "NEW", tags: {}, next: null };
const written = [
  plain,
  { ...plain, note: { string: "Århus" }, next: plain },
  { ...plain, note: { double: 1.5 }, tags: { a: [true] } },
];
const orders = written.map((one) => ({ ...one, note: one.note && Object.values(one.note)[0] }));

test.each(["null", "deflate", "snappy"])("a container with the codec %s", async (codec) => {
  const bytes = container(ORDER, written, codec);
  expect(read(bytes)).toStrictEqual(orders);
  for (const [file, chunkBytes] of [
    [bytes, 1],
    [bytes, 50],
    [gzipSync(bytes), 1000],
  ]) {
    const { bodies } = await readFile(file, {}, chunkBytes);
    expect(bodies.map((body) => JSON.parse(body))).toEqual(orders);
  }
  const { records } = await readFile(bytes, { keepAvro: true });
  expect(records.map(({ body }) => read(body))).toEqual(orders.map((order) => [order]));
});

test("avsc's own container writer is read too", async () => {
  const encoder = new avsc.streams.BlockEncoder(ORDER, { codec: "deflate", blockSize: 16 });
  for (const record of written) encoder.write(record);
  expect(read(Buffer.concat(await encoder.end().toArray()))).toEqual(orders);
});

test("a bare record needs its schema, and must fill the body", () => {
  const bytes = avsc.Type.forSchema(ORDER).toBuffer(written[1]);
  const avro = { schema: JSON.stringify(ORDER) };
  expect(read(bytes, { avro })).toEqual([orders[1]]);
  expect(() => read(bytes)).toThrow(refusal("avro.schema"));
  expect(() => read(Buffer.concat([bytes, bytes]), { avro })).toThrow(refusal("bytes after"));
  expect(() => read(bytes.subarray(0, 5), { avro })).toThrow(refusal("cut short"));
  const likeGzip = { schema: avroRecord({ a: "int", b: "int" }) };
  expect(read(Buffer.from([0x1f, 0x8b, 1]), { avro: likeGzip })).toEqual([{ a: -16, b: -70 }]);
});

test.each([
  ["long", 2n ** 63n - 1n, 2n ** 63n - 1n],
  ["long", -(2n ** 53n) - 1n, -(2n ** 53n) - 1n],
  ["long", 2n ** 53n - 1n, 2 ** 53 - 1],
  [logical("int", "date"), 20513, "2026-03-01"],
  [logical("int", "time-millis"), 48_065_120, "13:21:05.120"],
  [logical("long", "timestamp-millis"), -1, "1969-12-31T23:59:59.999Z"],
  [logical("long", "timestamp-micros"), 1773494465120400n, "2026-03-14T13:21:05.120400Z"],
  [logical("long", "timestamp-nanos"), 1773494465120400001n, "2026-03-14T13:21:05.120400001Z"],
  [logical("long", "local-timestamp-millis"), 0, "1970-01-01T00:00:00.000"],
  [logical("long", "unheard-of"), 5, 5],
])("%j holds %s, in a body and through a file", async (type, stored, value) => {
  const bytes = rawContainer(avroRecord({ v: ["null", type], n: "long" }), [
    [1, Buffer.concat([avroLong(1), avroLong(stored), avroLong(7)])],
  ]);
  expect(read(bytes)).toEqual([{ v: value, n: 7 }]);
  expect(source().read(...(await readFile(bytes)).bodies)).toEqual([{ v: value, n: 7 }]);
});

test("decimals are exact on request, and otherwise named if they are rounded", async () => {
  const schema = avroRecord({
    a: logical("bytes", "decimal", { precision: 20, scale: 2 }),
    b: logical("fixed", "decimal", { name: "Money", size: 2, precision: 4, scale: 2 }),
    c: "Money",
  });
  const units = Buffer.from(`00${9876543210987654321n.toString(16)}`, "hex");
  const bytes = container(schema, [
    { a: units, b: Buffer.from([0xff, 0x92]), c: Buffer.from([0, 5]) },
  ]);
  const [a, b, c] = ["98765432109876543.21", "-1.10", "0.05"].map((text) => Decimal.from(text));
  expect(read(bytes, { decimals: true })).toEqual([{ a, b, c }]);
  expect((await readFile(bytes)).bodies).toEqual([`{"a":${a},"b":-1.10,"c":0.05}`]);
  const unasked = source({ format: "avro" });
  expect(unasked.read(bytes)).toEqual([{ a: a.toNumber(), b: -1.1, c: 0.05 }]);
  expect(unasked.notices).toEqual([expect.stringContaining('decimals: ["a"]')]);
});

describe("damaged or hostile data", () => {
  const huge = Buffer.concat([avroLong(2 ** 40), avroLong(0)]);
  const whole = container(ORDER, written);
  const snapped = container(ORDER, written, "snappy");
  const flipped = (bytes, at) =>
    bytes.map((byte, index) => (index === bytes.length + at ? byte ^ 1 : byte));
  const doubling = Array.from({ length: 40 }).reduce(
    (inner, _, n) => avroRecord({ a: inner, b: inner.name }, `R${n}`),
    avroRecord({}, "Empty"),
  );

  test.each([
    ["far more values", rawContainer({ type: "array", items: "null" }, [[1, huge]])],
    ["far more values", rawContainer({ type: "map", values: "long" }, [[1, huge]])],
    ["far more values", rawContainer("null", [[50_000, Buffer.alloc(0)]])],
    ["far more values", rawContainer(doubling, [[1, Buffer.alloc(0)]])],
    ["levels deep", rawContainer(avroRecord({ self: "Row" }), [[1, Buffer.alloc(0)]])],
    ["cut short", rawContainer("string", [[1, huge]])],
    ["cut short", whole.subarray(0, -1)],
    ["cut short", whole.subarray(0, 30)],
    ["marker", flipped(whole, -1)],
    ["checksum", flipped(snapped, -17)],
    ["UTF-8", rawContainer("string", [[1, Buffer.from([2, 0xff])]])],
    ["64 bits", rawContainer("long", [[1, Buffer.alloc(20, 0xff)]])],
    ["branch", rawContainer(["null"], [[1, avroLong(3)]])],
    ["after its last record", rawContainer("long", [[1, Buffer.alloc(2)]])],
    ['codec "bzip2"', rawContainer("long", [[1, avroLong(1)]], "bzip2")],
    ["schema is not valid", rawContainer(avroRecord({ "a;b()": "int" }), [])],
  ])("%s (%#)", async (words, bytes) => {
    expect(() => read(bytes)).toThrow(
      refusal(words, expect.stringMatching(/UNDECODABLE|TOO_LARGE/)),
    );
    await expect(readFile(bytes)).rejects.toThrow(refusal(words, "INVALID_INPUT"));
  });

  test.each(["deflate", "snappy"])("%s blocks together may not expand past the limit", (codec) => {
    const bytes = container("bytes", Array(4).fill(Buffer.alloc(300)), codec);
    expect(read(bytes, { maxExpandedBytes: 1208 })).toHaveLength(4);
    expect(() => read(bytes, { maxExpandedBytes: 1207 })).toThrow(
      refusal("maxExpandedBytes", "TOO_LARGE"),
    );
    expect(() => read(bytes, { maxRecords: 3 })).toThrow(refusal("maxRecords", "TOO_LARGE"));
  });

  test("any changed bytes give records or a refusal", () => {
    const changes = fc.array(fc.tuple(fc.nat(70), fc.nat(255)), { minLength: 1, maxLength: 3 });
    const { read: readBody } = source({ format: "avro" });
    const property = fc.property(fc.constantFrom(whole, snapped), changes, (original, edits) => {
      const bytes = Buffer.from(original);
      for (const [back, byte] of edits) bytes[bytes.length - 1 - back] = byte;
      try {
        readBody(bytes);
      } catch (error) {
        expect(["UNDECODABLE", "TOO_LARGE"]).toContain(error.code);
      }
    });
    fc.assert(property, { seed: 9, numRuns: 1000 });
  });
});

test("Capture's records become the events that they were", async () => {
  const stamp = { "onceflow-sender": "s", "onceflow-place": "1/0" };
  const { records, bodies, notices } = await readFile(
    captureFile([
      {
        at: "3/4/2026 1:21:05 PM",
        body: "not json",
        properties: { kind: "a", none: null, ...stamp },
      },
      { at: "3/4/2026 1:21:05 PM", body: "repeat", properties: stamp },
      {
        at: "03/04/2026 13:21:06",
        body: null,
        system: { "x-opt-partition-key": "k", device: "d" },
      },
      { at: "2026-03-04T13:21:07.2500000Z", body: "x" },
      { at: "3/4/2026 1:21:08 PM", body: "y", system: { "x-opt-enqueued-time": 1772630468123 } },
    ]),
  );
  expect(bodies).toEqual(["not json", "", "x", "y"]);
  expect(records.map(({ captured }) => new Date(captured.enqueuedAtMs).toISOString())).toEqual(
    ["05.000", "06.000", "07.250", "08.123"].map((seconds) => `2026-03-04T13:21:${seconds}Z`),
  );
  expect(records[0].captured.properties).toEqual({
    kind: "a",
    capturedTime: "2026-03-04T13:21:05.000Z",
  });
  expect(records[1].captured).toMatchObject({
    partitionKey: "k",
    systemProperties: { device: "d" },
  });
  expect(notices).toEqual([expect.stringContaining("sent twice")]);
  expect((await readFile(captureFile([]))).records).toEqual([]);
});
