import { Refusal } from "../../errors.js";
import {
  type Block,
  blockAt,
  containerWriter,
  expandBlock,
  type Header,
  MAX_HEADER_BYTES,
  readHeader,
  recordsIn,
} from "../avro/container.js";
import { Cursor, CutShort } from "../avro/cursor.js";
import type { Chunks } from "./bytes.js";
import { captureReader } from "./capture.js";
import {
  type FileRecord,
  type InputFileOptions,
  invalidInput,
  jsonBodyOf,
  RECORDS_AT_ONCE,
  refuseForCsvSource,
} from "./record.js";

const MAX_BLOCK_BYTES = 64 * 1024 * 1024;
const MAX_BLOCK_VALUES = 32_000_000;
/** The most that a source can be set to take. */
const MAX_DEPTH = 200;

/** Undefined for a record that makes no event. */
type EventMaker = (value: unknown, bytes: Buffer, line: number) => FileRecord | undefined;

/** Streams an Avro container, a block at a time. */
export async function* readAvroFile(
  chunks: Chunks,
  options: InputFileOptions,
): AsyncGenerator<FileRecord[], void> {
  let count = 0;
  let eventOf: EventMaker | undefined;
  try {
    for await (const [header, block] of blocksOf(chunks)) {
      eventOf ??= eventMaker(header, options);
      const data = expandBlock(block, header.codec, MAX_BLOCK_BYTES);
      if (data === undefined) throw blockTooLarge();
      const cursor = new Cursor(MAX_DEPTH, MAX_BLOCK_VALUES).moveTo(data);
      const records: FileRecord[] = [];
      let start = 0;
      for (const value of recordsIn(cursor, block.count, header)) {
        const record = eventOf(value, data.subarray(start, (start = cursor.at)), count + 1);
        count++;
        if (record && records.push(record) === RECORDS_AT_ONCE) yield records.splice(0);
      }
      if (records.length > 0) yield records;
    }
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const place = count > 0 ? `after record ${count}, ` : "";
    const problem = error.message.replace(/^the body (nests.*?deep).*/, "a record $1");
    throw invalidInput(options.name, undefined, `${place}${problem}.`);
  }
}

function eventMaker(header: Header, options: InputFileOptions): EventMaker {
  const captured = captureReader(header.schemaText, options);
  if (captured) return (value, _, line) => captured(value, line);
  refuseForCsvSource(options, "Avro");
  if (!options.keepAvro) return (value, _, line) => ({ body: jsonBodyOf(value), line });
  const containerOf = containerWriter(header);
  return (_, bytes, line) => ({ body: containerOf(bytes), line });
}

async function* blocksOf(chunks: Chunks): AsyncGenerator<[Header, Block]> {
  let header: Header | undefined;
  let parts: Buffer[] = [];
  let [size, needed] = [0, 0];
  for await (const chunk of chunks) {
    parts.push(chunk);
    if ((size += chunk.length) < needed) continue;
    const bytes = Buffer.concat(parts);
    const isFirst = header === undefined;
    header ??= headerIfWhole(bytes);
    if (header === undefined) continue;
    let at = isFirst ? header.end : 0;
    let block = blockAt(bytes, at, header);
    for (; typeof block !== "number"; block = blockAt(bytes, (at = block.end), header)) {
      yield [header, block];
    }
    if (block > MAX_BLOCK_BYTES) throw blockTooLarge();
    [parts, size, needed] = [[bytes.subarray(at)], bytes.length - at, block];
  }
  if (size > 0) {
    throw new Refusal("UNDECODABLE", "the Avro file is cut short. Copy it again once it is whole");
  }
}

function headerIfWhole(bytes: Buffer): Header | undefined {
  try {
    return readHeader(bytes);
  } catch (error) {
    if (!(error instanceof CutShort)) throw error;
    if (bytes.length < 2 * MAX_HEADER_BYTES) return undefined;
    throw new Refusal("TOO_LARGE", "the Avro header is damaged, or over the limit of 1 MiB");
  }
}

function blockTooLarge(): Refusal {
  return new Refusal("TOO_LARGE", "an Avro block is damaged, or over the limit of 64 MiB");
}
