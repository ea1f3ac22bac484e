import { messageOf } from "../errors.js";
import { unpack } from "../values/pack.js";
import { damaged, type Frame, type FrameKind, soleFrameOf, tooNew, writeFrame } from "./frame.js";

/** How one kind of frame is stored. Each kind counts its own versions, from 1. */
export interface Codec<Value, Stored = unknown> {
  readonly kind: FrameKind;
  /** The newest version that this code can read. */
  readonly newestVersion: number;
  /** The least version that holds the value whole, so that older code reads all that it can. */
  versionFor(value: Value): number;
  encode(value: Value, version: number): Stored;
  decode(stored: Stored, version: number): Value;
}

export function encodeFrame<Value>(codec: Codec<Value>, value: Value): Buffer {
  const version = codec.versionFor(value);
  return writeFrame(codec.kind, version, codec.encode(value, version));
}

/** `where` names the blob or event, for the message. */
export function valueOf<Value>(frame: Frame, codec: Codec<Value>, where: string): Value {
  if (frame.kind !== codec.kind) {
    throw damaged(where, `holds a ${frame.kind} in place of a ${codec.kind}`);
  }
  if (frame.version > codec.newestVersion) throw tooNew(where, frame.version, codec.newestVersion);
  try {
    return codec.decode(unpack(frame.payload), frame.version);
  } catch (error) {
    throw damaged(where, `cannot be decoded (${messageOf(error)})`);
  }
}

/** For bytes that must be exactly one frame. */
export function decodeFrame<Value>(bytes: Uint8Array, codec: Codec<Value>, where: string): Value {
  return valueOf(soleFrameOf(bytes, where), codec, where);
}
