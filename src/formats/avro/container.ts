import { crc32, inflateRawSync } from "node:zlib";
import { messageOf, Refusal } from "../../errors.js";
import { quotedName } from "../field-names.js";
import { parseOrUndefined } from "../json/parse.js";
import { Cursor, CutShort, damaged } from "./cursor.js";
import { library } from "./libraries.js";
import { avroScalars, readerOf, type ValueReader } from "./values.js";

export const AVRO_MAGIC = "Obj\x01";
export const MAX_HEADER_BYTES = 1024 * 1024;

const SYNC_BYTES = 16;
const MAX_SCHEMAS_KEPT = 32;

export interface Header {
  readonly schemaText: string;
  readonly read: ValueReader;
  readonly codec: string;
  readonly sync: Buffer;
  /** Where the first block starts. */
  readonly end: number;
}

export interface Block {
  readonly count: number;
  /** As stored. */
  readonly data: Buffer;
  readonly end: number;
}

/** Every body of a hub repeats its schema, and compiling one takes milliseconds. */
const readers = new Map<string, ValueReader>();
let readMetadata: ValueReader | undefined;

export function isContainer(bytes: Buffer): boolean {
  return bytes.toString("latin1", 0, AVRO_MAGIC.length) === AVRO_MAGIC;
}

export function readHeader(bytes: Buffer): Header {
  readMetadata ??= readerOf({ type: "map", values: "bytes" });
  const cursor = new Cursor(1, Infinity).moveTo(bytes.subarray(0, MAX_HEADER_BYTES));
  cursor.at = AVRO_MAGIC.length;
  const metadata = readMetadata(cursor, 0) as Record<string, Buffer | undefined>;
  const end = cursor.at + SYNC_BYTES;
  if (end > bytes.length) throw new CutShort();
  const schemaText = metadata["avro.schema"]?.toString() ?? "";
  const codec = metadata["avro.codec"]?.toString() ?? "null";
  return {
    schemaText,
    read: readerFor(schemaText),
    codec,
    sync: bytes.subarray(cursor.at, end),
    end,
  };
}

function readerFor(schemaText: string): ValueReader {
  let read = readers.get(schemaText);
  if (read) return read;
  const schema = parseOrUndefined(schemaText);
  if (schema === undefined) throw damaged("its header holds no schema in JSON");
  read = readerOf(schema);
  if (readers.size === MAX_SCHEMAS_KEPT) readers.clear();
  readers.set(schemaText, read);
  return read;
}

/** The block at `start`, or how many bytes from there are needed to go on. */
export function blockAt(bytes: Buffer, start: number, { sync }: Header): Block | number {
  // The smallest block has a byte for its count and one for its size.
  if (bytes.length - start < 2 + SYNC_BYTES) return 2 + SYNC_BYTES;
  const cursor = new Cursor(0, 0).moveTo(bytes.subarray(start));
  const [count, size] = [Number(avroScalars().long(cursor)), Number(avroScalars().long(cursor))];
  if (count < 0 || size < 0) throw damaged("a block has a negative size");
  const length = cursor.at + size + SYNC_BYTES;
  if (length > cursor.bytes.length) return length;
  if (!sync.equals(cursor.bytes.subarray(length - SYNC_BYTES, length))) {
    throw damaged("a block does not end with the file's marker");
  }
  return { count, data: cursor.bytes.subarray(cursor.at, cursor.at + size), end: start + length };
}

/** Undefined if it would be larger than `maxBytes`. */
export function expandBlock({ data }: Block, codec: string, maxBytes: number): Buffer | undefined {
  if (codec === "null") return data;
  if (codec === "snappy") return unsnap(data, maxBytes);
  if (codec !== "deflate") {
    const problem = `the Avro codec ${quotedName(codec)} cannot be read`;
    throw new Refusal("UNDECODABLE", `${problem}. Write it with deflate, snappy or none`);
  }
  try {
    return inflateRawSync(data, { maxOutputLength: Math.max(1, maxBytes) });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ERR_BUFFER_TOO_LARGE") return undefined;
    throw damaged("a block cannot be inflated");
  }
}

function unsnap(data: Buffer, maxBytes: number): Buffer | undefined {
  const snappy = library("snappyjs", "Avro with the snappy codec") as {
    uncompress(bytes: Buffer, maxLength: number): Buffer;
  };
  try {
    const bytes = snappy.uncompress(data.subarray(0, -4), maxBytes);
    if (crc32(bytes) === data.readUInt32BE(data.length - 4)) return bytes;
  } catch (error) {
    if (messageOf(error).includes("too big")) return undefined;
  }
  throw damaged("a snappy block fails its checksum");
}

/** Leaves the cursor after each record as it gives it. */
export function* recordsIn(cursor: Cursor, count: number, { read }: Header): Generator<unknown> {
  cursor.spend(count);
  for (let index = 0; index < count; index++) yield read(cursor, 0);
  if (cursor.at < cursor.bytes.length) throw damaged("a block has bytes after its last record");
}

/** Gives a function that puts one record's bytes in a container of its own. */
export function containerWriter({ schemaText, sync }: Header): (record: Buffer) => Buffer {
  const { Type } = avroScalars().avro;
  const bytes = Type.forSchema("bytes");
  const metadata = Type.forSchema({ type: "map", values: "string" });
  const start = Buffer.concat([
    Buffer.from(AVRO_MAGIC),
    metadata.toBuffer({ "avro.schema": schemaText, "avro.codec": "null" }),
    sync,
    Type.forSchema("long").toBuffer(1),
  ]);
  return (record) => Buffer.concat([start, bytes.toBuffer(record), sync]);
}
