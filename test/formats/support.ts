import { crc32, deflateRawSync } from "node:zlib";
import avsc from "avsc";
import snappy from "snappyjs";
import { expect } from "vitest";
import { createBodyReader } from "../../src/formats/body.js";
import { readInputFile } from "../../src/formats/files/input-file.js";

export const refusal = (words, code = "UNDECODABLE") =>
  expect.objectContaining({ code, message: expect.stringContaining(words) });

/** Reads bodies as one source does, and collects its notices. */
export function source(options = {}) {
  const notices = [];
  const logger = { warn: (message) => notices.push(message) };
  const reader = createBodyReader(options, "source");
  const bytesOf = (body) =>
    Buffer.from(
      typeof body === "string" || body instanceof Uint8Array ? body : JSON.stringify(body),
    );
  const read = (...bodies) => {
    const events = bodies.map((body) => ({ body: bytesOf(body) }));
    const together = reader.readTogether(events, logger);
    return events.flatMap(({ body }, index) => together[index] ?? reader(body, logger));
  };
  return { read, notices };
}

export async function readFile(content, options = {}, chunkBytes = 1 << 20) {
  async function* chunks() {
    const bytes = Buffer.from(content);
    for (let at = 0; at < bytes.length; at += chunkBytes) yield bytes.subarray(at, at + chunkBytes);
  }
  const [records, notices] = [[], []];
  const notice = (message) => notices.push(message);
  for await (const some of readInputFile(chunks(), { name: "in", notice, ...options })) {
    records.push(...some);
  }
  return { records, notices, bodies: records.map(({ body }) => Buffer.from(body).toString()) };
}

const CODECS = {
  deflate: deflateRawSync,
  snappy(bytes) {
    const checksum = Buffer.alloc(4);
    checksum.writeUInt32BE(crc32(bytes));
    return Buffer.concat([snappy.compress(bytes), checksum]);
  },
};

export function avroLong(value) {
  const bytes = [];
  let rest = BigInt.asUintN(64, (BigInt(value) << 1n) ^ (BigInt(value) >> 63n));
  for (; rest > 127n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128);
  return Buffer.from([...bytes, Number(rest)]);
}

/** A container whose blocks are given as [count, bytes], so that they can be anything. */
export function rawContainer(schema, blocks, codec = "null") {
  const sync = Buffer.from("0123456789abcdef");
  const metadata = { "avro.schema": JSON.stringify(schema), "avro.codec": codec };
  return Buffer.concat([
    Buffer.from("Obj\x01"),
    avsc.Type.forSchema({ type: "map", values: "string" }).toBuffer(metadata),
    sync,
    ...blocks.flatMap(([count, bytes]) => {
      const data = CODECS[codec]?.(bytes) ?? bytes;
      return [avroLong(count), avroLong(data.length), data, sync];
    }),
  ]);
}

/** Two records to a block. */
export function container(schema, records, codec = "null") {
  const type = avsc.Type.forSchema(schema);
  const blocks = [];
  for (let at = 0; at < records.length; at += 2) {
    const some = records.slice(at, at + 2);
    blocks.push([some.length, Buffer.concat(some.map((record) => type.toBuffer(record)))]);
  }
  return rawContainer(schema, blocks, codec);
}

export const avroRecord = (fields, name = "Row") => ({
  type: "record",
  name,
  fields: Object.entries(fields).map(([name, type]) => ({ name, type })),
});

const CAPTURE = avroRecord({
  SequenceNumber: "long",
  Offset: "string",
  EnqueuedTimeUtc: "string",
  SystemProperties: { type: "map", values: ["long", "double", "string", "bytes"] },
  Properties: { type: "map", values: ["long", "double", "string", "bytes", "null"] },
  Body: ["null", "bytes"],
});

/** A file as Event Hubs Capture writes it. */
export function captureFile(events) {
  const branchOf = (value) =>
    value === null
      ? null
      : { [{ number: "long", string: "string", object: "bytes" }[typeof value]]: value };
  const branches = (values = {}) =>
    Object.fromEntries(Object.entries(values).map(([name, value]) => [name, branchOf(value)]));
  const rows = events.map(({ at, body, properties, system }, index) => ({
    SequenceNumber: index,
    Offset: String(index),
    EnqueuedTimeUtc: at,
    SystemProperties: branches(system),
    Properties: branches(properties),
    Body: body === null ? null : Buffer.from(body),
  }));
  return container(CAPTURE, rows);
}
