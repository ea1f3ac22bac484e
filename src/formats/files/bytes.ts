import { isAscii, isUtf8 } from "node:buffer";
import { pipeline, Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import {
  createDecoder,
  encodingNamed,
  isGzip,
  markedEncoding,
  unmarkedUtf16,
} from "../encoding.js";
import { invalidInput, LF, type InputFileOptions } from "./record.js";

export type Chunks = AsyncGenerator<Buffer, void>;

const CHUNK_BYTES = 65_536;
const MAGIC_BYTES = 8;

const OTHER_FORMATS: readonly (readonly [magic: string, kind: string])[] = [
  ["PK\x03\x04", "a ZIP archive or an Excel workbook"],
  ["\xd0\xcf\x11\xe0", "an Excel workbook"],
  ["ARROW1\0", "an Arrow file"],
  ["\x28\xb5\x2f\xfd", "compressed with Zstandard"],
  ["\xfd7zXZ", "compressed with xz"],
];

/** A file's first bytes and all of its chunks, expanded if it is gzip. */
export async function openBytes(
  bytes: AsyncIterable<Uint8Array>,
  name: string,
): Promise<[Buffer, Chunks]> {
  const hasMagic = (start: Buffer): boolean => start.length >= MAGIC_BYTES;
  const [head, chunks] = await peek(inPieces(bytes), hasMagic);
  return isGzip(head) ? peek(gunzip(chunks, name), hasMagic) : [head, chunks];
}

/** A file's text as UTF-8 with no byte-order mark. Invalid bytes in a UTF-8 file stay as they are. */
export async function* utf8Chunks(head: Buffer, chunks: Chunks, options: InputFileOptions): Chunks {
  try {
    const encoding = encodingOf(head, options);
    if (encoding === undefined) yield* detectCodePage(chunks, options);
    else if (encoding !== "utf-8") yield* transcode(chunks, encoding, options.name);
    else yield* markedEncoding(head) ? withoutMark(chunks) : chunks;
  } finally {
    await chunks.return();
  }
}

/** Reads until `isEnough` or the end. Returns what it read, and all the chunks from the start. */
export async function peek(
  chunks: Chunks,
  isEnough: (head: Buffer) => boolean,
  alreadyRead: Buffer = Buffer.alloc(0),
): Promise<[Buffer, Chunks]> {
  let head = alreadyRead;
  while (!isEnough(head)) {
    const next = await chunks.next();
    if (next.done) break;
    head = Buffer.concat([head, next.value]);
  }
  async function* replay(): Chunks {
    try {
      yield Buffer.alloc(0);
      yield head;
      yield* chunks;
    } finally {
      await chunks.return();
    }
  }
  // A generator that has not started would skip its `finally`, and leave the file open.
  const all = replay();
  await all.next();
  return [head, all];
}

/**
 * Cuts the input into chunks of bounded size. They are copies, since records are views of them and
 * the input may reuse its buffer.
 */
async function* inPieces(bytes: AsyncIterable<Uint8Array>): Chunks {
  for await (const chunk of bytes) {
    for (let at = 0; at < chunk.length; at += CHUNK_BYTES) {
      yield Buffer.from(chunk.subarray(at, at + CHUNK_BYTES));
    }
  }
}

async function* gunzip(chunks: Chunks, name: string): Chunks {
  const source = Readable.from(chunks, { objectMode: false });
  try {
    // An error of either stream comes out of the loop, so the callback has nothing to do.
    yield* inPieces(pipeline(source, createGunzip({ chunkSize: CHUNK_BYTES }), () => {}));
  } catch (error) {
    if (!(error as NodeJS.ErrnoException).code?.startsWith("Z_")) throw error;
    throw invalidInput(
      name,
      undefined,
      "its gzip data is damaged or cut short. Copy or compress the file again.",
    );
  }
}

function encodingOf(head: Buffer, { name, encoding }: InputFileOptions): string | undefined {
  const start = head.toString("latin1", 0, MAGIC_BYTES);
  const kind = OTHER_FORMATS.find(([magic]) => start.startsWith(magic))?.[1];
  if (kind)
    throw invalidInput(
      name,
      undefined,
      `it is ${kind}. Give CSV, JSON, JSON Lines, Avro or Parquet, plain or gzipped.`,
    );
  const found =
    markedEncoding(head) ??
    (encoding === undefined ? unmarkedUtf16(head) : encodingNamed(encoding));
  if (found !== "utf-32") return found;
  throw invalidInput(name, undefined, "it is UTF-32, or is not text. Save it as UTF-8.");
}

async function* withoutMark(chunks: Chunks): Chunks {
  let markBytes = 3;
  for await (const chunk of chunks) {
    yield chunk.subarray(markBytes);
    markBytes = 0;
  }
}

async function* transcode(chunks: Chunks, encoding: string, name: string): Chunks {
  const decoder = createDecoder(encoding);
  const decode = (chunk: Buffer, isLast: boolean): Buffer => {
    try {
      return Buffer.from(decoder(chunk, isLast));
    } catch {
      throw invalidInput(
        name,
        undefined,
        `it is not valid ${encoding.toUpperCase()}, or is cut short. Name its encoding with --encoding, or save it as UTF-8.`,
      );
    }
  };
  for await (const chunk of chunks) yield decode(chunk, false);
  yield decode(Buffer.alloc(0), true);
}

/** ASCII reads the same in UTF-8 and in a code page, so the choice waits for the first other byte. */
async function* detectCodePage(chunks: Chunks, options: InputFileOptions): Chunks {
  for await (const chunk of chunks) {
    if (isAscii(chunk)) {
      yield chunk;
      continue;
    }
    const at = chunk.findIndex((byte) => byte >= 0x80);
    yield chunk.subarray(0, at);
    const isEnough = (head: Buffer): boolean =>
      head.length >= CHUNK_BYTES || startsWithUtf8Line(head);
    const [head, rest] = await peek(chunks, isEnough, chunk.subarray(at));
    const sample = head.subarray(0, CHUNK_BYTES);
    if (startsWithUtf8Line(sample) || isMostlyUtf8(sample)) return yield* rest;
    options.notice?.(
      `${options.name} is not UTF-8, so it is read as Windows-1252. If that is wrong, name its encoding with --encoding.`,
    );
    return yield* transcode(rest, "windows-1252", options.name);
  }
}

function startsWithUtf8Line(bytes: Buffer): boolean {
  const end = bytes.indexOf(LF);
  return end >= 0 && isUtf8(bytes.subarray(0, end));
}

/**
 * Tolerates some invalid bytes, so that one damaged line does not get a whole UTF-8 file read in a
 * code page.
 */
function isMostlyUtf8(bytes: Buffer): boolean {
  const text = bytes.toString();
  const invalid = text.split("\ufffd").length - 1;
  return isUtf8(bytes) || text.replace(/[\0-\x7f\ufffd]/g, "").length >= invalid;
}
