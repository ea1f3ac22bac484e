import { asBuffer, decodeValue, encodeValue } from "./storable.js";

const LENGTH_BYTES = 4;

/**
 * A storable value as bytes: its text, then the bytes that it holds, each behind its length.
 * A caller that wraps the result can ask for room around it, and must fill that room.
 */
export function pack(value: unknown, what: string, bytesBefore = 0, bytesAfter = 0): Buffer {
  const attachments: Uint8Array[] = [];
  const text = encodeValue(value, what, attachments);
  const textBytes = Buffer.byteLength(text);
  const size = attachments.reduce((sum, part) => sum + LENGTH_BYTES + part.length, 0);
  const packed = Buffer.allocUnsafe(bytesBefore + LENGTH_BYTES + textBytes + size + bytesAfter);
  let offset = packed.writeUInt32LE(textBytes, bytesBefore);
  offset += packed.write(text, offset);
  for (const part of attachments) {
    offset = packed.writeUInt32LE(part.length, offset);
    packed.set(part, offset);
    offset += part.length;
  }
  return packed;
}

/** Bytes in the result are views of `packed`. */
export function unpack(packed: Uint8Array): unknown {
  const buffer = asBuffer(packed);
  const parts: Buffer[] = [];
  for (let offset = 0; offset < buffer.length;) {
    const end = offset + LENGTH_BYTES + buffer.readUInt32LE(offset);
    if (end > buffer.length) throw new Error("a packed value is cut short");
    parts.push(buffer.subarray(offset + LENGTH_BYTES, end));
    offset = end;
  }
  return decodeValue(parts[0]?.toString() ?? "", parts.slice(1));
}
