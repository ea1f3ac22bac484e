import fs from "node:fs";
import path from "node:path";
import { crc32 } from "node:zlib";
import { OnceflowError } from "../../errors.js";
import type { Stamp } from "./raw-message.js";

// A partition's folder holds segments named after their first sequence number. Each send is one
// record, so it survives whole or not at all:
//   "OFH1", payload size (u32), payload CRC-32 (u32), then the payload:
//   first sequence number, first offset, enqueued time (f64 each), then per event: size (u32), bytes
const MAGIC = Buffer.from("OFH1");
const HEADER_BYTES = 12;
const STAMP_BYTES = 24;
const SEGMENT_NAME = /^\d{16}\.events$/;
/** An empty file whose name says that the events through a sequence number are gone. */
const EXPIRY_NAME = /^\d{16}\.expired$/;

export interface StoredEvent extends Stamp {
  readonly message: Buffer;
}

/**
 * One partition on disk. A write is handed to the operating system before it is acknowledged, so it
 * survives the end of this process, though not a power cut.
 */
export class PartitionFiles {
  readonly #directory: string;
  readonly #segmentBytes: number;
  /** The first sequence number of each segment, oldest first. */
  readonly #segments: number[] = [];
  #tailBytes = 0;
  #tail: number | undefined;

  constructor(directory: string, segmentBytes: number) {
    this.#directory = directory;
    this.#segmentBytes = segmentBytes;
  }

  /** Reads every event on disk, and cuts off a last write that never finished. */
  load(): { events: StoredEvent[]; expiredThrough: number } {
    fs.mkdirSync(this.#directory, { recursive: true });
    const events: StoredEvent[] = [];
    const starts = this.#numbersOf(SEGMENT_NAME);
    for (const start of starts) {
      const file = this.#file(start, "events");
      const bytes = fs.readFileSync(file);
      if (start !== (events.at(-1)?.sequenceNumber ?? start - 1) + 1) throw damaged(file);
      let at = 0;
      for (let payload; (payload = payloadAt(bytes, at)); at += HEADER_BYTES + payload.length) {
        decodeRecord(payload, events);
      }
      if (at < bytes.length) {
        if (start !== starts.at(-1) || hasRecordAfter(bytes, at)) throw damaged(file);
        fs.truncateSync(file, at);
      }
      if (at === 0) {
        fs.rmSync(file);
      } else {
        this.#segments.push(start);
        this.#tailBytes = at;
      }
    }
    return { events, expiredThrough: this.#numbersOf(EXPIRY_NAME).at(-1) ?? -1 };
  }

  append(first: StoredEvent, events: readonly StoredEvent[]): void {
    const record = encodeRecord(first, events);
    const isNewSegment = this.#segments.length === 0 || this.#tailBytes >= this.#segmentBytes;
    if (isNewSegment) this.close();
    const start = isNewSegment ? first.sequenceNumber : (this.#segments.at(-1) as number);
    const sizeBefore = isNewSegment ? 0 : this.#tailBytes;
    const file = this.#file(start, "events");
    this.#tail ??= fs.openSync(file, "a");
    try {
      fs.writeFileSync(this.#tail, record);
    } catch (error) {
      // A full disk can take half a record, which must not end up in the middle of the file.
      this.close();
      fs.truncateSync(file, sizeBefore);
      throw error;
    }
    if (isNewSegment) this.#segments.push(start);
    this.#tailBytes = sizeBefore + record.length;
  }

  /** The last segment always stays, because it says where numbering goes on. */
  dropBefore(sequenceNumber: number): void {
    while ((this.#segments[1] ?? Infinity) <= sequenceNumber) {
      fs.rmSync(this.#file(this.#segments[0] as number, "events"), { force: true });
      this.#segments.shift();
    }
  }

  markExpired(throughSequenceNumber: number): void {
    fs.writeFileSync(this.#file(throughSequenceNumber, "expired"), "");
    for (const older of this.#numbersOf(EXPIRY_NAME).slice(0, -1)) {
      fs.rmSync(this.#file(older, "expired"));
    }
  }

  close(): void {
    if (this.#tail !== undefined) fs.closeSync(this.#tail);
    this.#tail = undefined;
  }

  #numbersOf(pattern: RegExp): number[] {
    const names = fs.readdirSync(this.#directory).filter((name) => pattern.test(name));
    return names.sort().map((name) => Number.parseInt(name, 10));
  }

  #file(sequenceNumber: number, extension: string): string {
    return path.join(this.#directory, `${String(sequenceNumber).padStart(16, "0")}.${extension}`);
  }
}

export function damaged(file: string): OnceflowError {
  return new OnceflowError(
    "LOG_DAMAGED",
    `the local hub cannot read ${file}: it is damaged, or from a newer release. ` +
      "Delete that hub's folder to start it empty.",
  );
}

function encodeRecord(first: Stamp, events: readonly StoredEvent[]): Buffer {
  const size = events.reduce((total, event) => total + 4 + event.message.length, STAMP_BYTES);
  const record = Buffer.allocUnsafe(HEADER_BYTES + size);
  let at = record.writeDoubleBE(first.sequenceNumber, HEADER_BYTES);
  at = record.writeDoubleBE(first.offset, at);
  at = record.writeDoubleBE(first.enqueuedAtMs, at);
  for (const { message } of events) {
    at = record.writeUInt32BE(message.length, at);
    at += message.copy(record, at);
  }
  MAGIC.copy(record);
  record.writeUInt32BE(size, 4);
  record.writeUInt32BE(crc32(record.subarray(HEADER_BYTES)), 8);
  return record;
}

function decodeRecord(payload: Buffer, into: StoredEvent[]): void {
  let sequenceNumber = payload.readDoubleBE(0);
  let offset = payload.readDoubleBE(8);
  const enqueuedAtMs = payload.readDoubleBE(16);
  for (let at = STAMP_BYTES; at < payload.length; sequenceNumber++) {
    const message = payload.subarray(at + 4, at + 4 + payload.readUInt32BE(at));
    into.push({ sequenceNumber, offset, enqueuedAtMs, message });
    offset += message.length;
    at += 4 + message.length;
  }
}

/** The payload of the record at this position, if it is whole and intact. */
function payloadAt(bytes: Buffer, at: number): Buffer | undefined {
  const start = at + HEADER_BYTES;
  if (start > bytes.length || !MAGIC.equals(bytes.subarray(at, at + 4))) return undefined;
  const size = bytes.readUInt32BE(at + 4);
  if (size < STAMP_BYTES || start + size > bytes.length) return undefined;
  const payload = bytes.subarray(start, start + size);
  return crc32(payload) === bytes.readUInt32BE(at + 8) ? payload : undefined;
}

/** Nothing follows an unfinished write. If a record does, acknowledged events are at stake. */
function hasRecordAfter(bytes: Buffer, position: number): boolean {
  for (let at = position; (at = bytes.indexOf(MAGIC, at + 1)) >= 0;) {
    if (payloadAt(bytes, at)) return true;
  }
  return false;
}
