import { AmqpError } from "./amqp-error.js";

const MAX_DEPTH = 32;
/** An array of nulls takes no room, so a few bytes could otherwise claim billions of values. */
const MAX_EMPTY_ELEMENTS = 16;
const DESCRIBED = 0x00;

/** A type code's high four bits give its layout, and these widths: of the value or of its size. */
const WIDTHS = [-1, -1, -1, -1, 0, 1, 2, 4, 8, 16, 1, 4, 1, 4, 1, 4];
const TYPE_CODES = new Set([
  0x40, 0x41, 0x42, 0x43, 0x44, 0x45, 0x50, 0x51, 0x52, 0x53, 0x54, 0x55, 0x56, 0x60, 0x61, 0x70,
  0x71, 0x72, 0x73, 0x74, 0x80, 0x81, 0x82, 0x83, 0x84, 0x94, 0x98, 0xa0, 0xa1, 0xa3, 0xb0, 0xb1,
  0xb3, 0xc0, 0xc1, 0xd0, 0xd1, 0xe0, 0xf0,
]);

export function malformed(problem: string): AmqpError {
  return new AmqpError("amqp:decode-error", `The message is not valid AMQP: ${problem}.`);
}

/**
 * Checks the encoded value that starts at `at`, and gives the position after it. rhea believes
 * every size and count that it reads, so it is only given bytes that have passed here.
 */
export function skipValue(bytes: Buffer, at: number, depth = 0): number {
  const codeAt = skipDescriptor(bytes, at, depth);
  return skipContent(bytes, bytes[codeAt] ?? -1, codeAt + 1, depth);
}

/** Where the content starts of a binary, text, list or map whose type code is at `at`. */
export function contentStart(bytes: Buffer, at: number): number {
  const code = bytes[at] as number;
  const width = WIDTHS[code >> 4] as number;
  return at + 1 + (code >= 0xc0 ? 2 * width : width);
}

/** The text of a checked string or symbol, or undefined for any other value. */
export function textAt(bytes: Buffer, at: number): string | undefined {
  const code = bytes[at];
  const isText = code === 0xa1 || code === 0xb1 || code === 0xa3 || code === 0xb3;
  return isText ? bytes.toString("utf8", contentStart(bytes, at), skipValue(bytes, at)) : undefined;
}

function skipDescriptor(bytes: Buffer, at: number, depth: number): number {
  if (depth > MAX_DEPTH) throw malformed(`values are nested more than ${MAX_DEPTH} deep`);
  return bytes[at] === DESCRIBED ? skipValue(bytes, at + 1, depth + 1) : at;
}

function skipContent(bytes: Buffer, code: number, at: number, depth: number): number {
  if (!TYPE_CODES.has(code)) throw malformed("a value is missing or has an unknown type");
  const width = WIDTHS[code >> 4] as number;
  if (at + width > bytes.length) throw malformed("a value is cut short");
  if (code < 0xa0) return at + width;
  const end = at + width + bytes.readUIntBE(at, width);
  if (end > bytes.length) throw malformed("a value is cut short");
  if (code < 0xc0) return end;

  let next = at + 2 * width;
  if (next > end) throw malformed("a collection has no count");
  let count = bytes.readUIntBE(at + width, width);
  if ((code & 1) === 1 && count % 2 === 1) throw malformed("a map has a key with no value");
  if (code < 0xe0) {
    for (; count > 0 && next < end; count--) next = skipValue(bytes, next, depth + 1);
  } else {
    next = skipDescriptor(bytes, next, depth + 1);
    const elementCode = bytes[next++] ?? -1;
    if (!TYPE_CODES.has(elementCode)) throw malformed("an array has an unknown type");
    if (elementCode < 0x50 && count <= MAX_EMPTY_ELEMENTS) count = 0;
    for (; count > 0 && next < end && elementCode >= 0x50; count--) {
      next = skipContent(bytes, elementCode, next, depth + 1);
    }
  }
  if (count > 0 || next !== end) throw malformed("a collection's size and count disagree");
  return end;
}
