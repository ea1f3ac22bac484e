import { crc32 } from "node:zlib";
import { OnceflowError } from "../errors.js";
import { pack } from "../values/pack.js";
import { asBuffer } from "../values/storable.js";

/**
 * Everything that we store is a sequence of frames:
 *
 *     "OFLW" | version u16 | kind u16 | length u32 | packed value | CRC-32 u32 | length u32
 *
 * The second length lets a reader step back from a blob's end. Later versions keep this framing,
 * so that old code can tell a newer format from damage. The value is its kind's: see codec.ts.
 */
const MAGIC = Buffer.from("OFLW");
const HEADER_BYTES = 12;
const TRAILER_BYTES = 8;
const KINDS = [
  "manifest",
  "checkpoint",
  "snapshot",
  "body",
  "summary",
  "chunk",
  "marker",
  "status",
  "claim",
] as const;

export type FrameKind = (typeof KINDS)[number];

export interface Frame {
  readonly kind: FrameKind;
  readonly version: number;
  readonly checksum: number;
  readonly endByte: number;
  readonly payload: Buffer;
}

export function writeFrame(kind: FrameKind, version: number, stored: unknown): Buffer {
  const frame = pack(stored, `a ${kind} frame`, HEADER_BYTES, TRAILER_BYTES);
  const end = frame.length - TRAILER_BYTES;
  MAGIC.copy(frame);
  frame.writeUInt16LE(version, 4);
  frame.writeUInt16LE(KINDS.indexOf(kind) + 1, 6);
  frame.writeUInt32LE(end - HEADER_BYTES, 8);
  frame.writeUInt32LE(crc32(frame.subarray(0, end)), end);
  frame.writeUInt32LE(end - HEADER_BYTES, end + 4);
  return frame;
}

export function checksumOf(frame: Buffer): number {
  return frame.readUInt32LE(frame.length - TRAILER_BYTES);
}

export function startsWithFrame(bytes: Uint8Array): boolean {
  return MAGIC.equals(bytes.subarray(0, MAGIC.length));
}

/** `where` names the blob or event, for the message. */
export function readFrame(bytes: Uint8Array, startByte: number, where: string): Frame {
  const frame = asBuffer(bytes).subarray(startByte);
  if (frame.length < HEADER_BYTES + TRAILER_BYTES) throw damaged(where, "is cut short");
  if (!startsWithFrame(frame)) throw damaged(where, "holds bytes that onceflow did not write");
  const length = frame.readUInt32LE(8);
  const end = HEADER_BYTES + length;
  if (end + TRAILER_BYTES > frame.length) throw damaged(where, "is cut short");
  const checksum = frame.readUInt32LE(end);
  if (checksum !== crc32(frame.subarray(0, end)) || frame.readUInt32LE(end + 4) !== length) {
    throw damaged(where, "fails its checksum");
  }
  const version = frame.readUInt16LE(4);
  const kind = KINDS[frame.readUInt16LE(6) - 1];
  // A kind that is added later starts above version 1, which is how this code tells it from damage.
  if (kind === undefined && version > 1) throw tooNew(where, version, 1);
  if (kind === undefined) throw damaged(where, "holds a frame of no known kind");
  const payload = frame.subarray(HEADER_BYTES, end);
  return { kind, version, checksum, endByte: startByte + end + TRAILER_BYTES, payload };
}

/** Where the last frame starts; below zero if that is before these bytes. */
export function lastFrameStartIn(bytes: Uint8Array): number {
  const length = bytes.length < 4 ? Infinity : asBuffer(bytes).readUInt32LE(bytes.length - 4);
  return bytes.length - TRAILER_BYTES - length - HEADER_BYTES;
}

/** The bytes may start anywhere before the last frame. */
export function readLastFrame(bytes: Uint8Array, where: string): Frame {
  const startByte = lastFrameStartIn(bytes);
  if (startByte < 0) throw damaged(where, "does not end with a whole frame");
  return readFrame(bytes, startByte, where);
}

/** For bytes that must be exactly one frame. */
export function soleFrameOf(bytes: Uint8Array, where: string): Frame {
  const frame = readFrame(bytes, 0, where);
  if (frame.endByte !== bytes.length) throw damaged(where, "has bytes after its end");
  return frame;
}

export function damaged(where: string, problem: string): OnceflowError {
  return new OnceflowError(
    "LOG_DAMAGED",
    `${where} ${problem}. If it was deleted, undelete it. Never put back an older copy, whose ` +
      "batch ids the sinks would take for repeats: run `onceflow replay` or `onceflow reset`.",
  );
}

export function tooNew(where: string, version: number, newestVersion: number): OnceflowError {
  return new OnceflowError(
    "FORMAT_TOO_NEW",
    `${where} has format ${version}, and this onceflow reads up to ${newestVersion}. ` +
      "Upgrade the onceflow package.",
  );
}
