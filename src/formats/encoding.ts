import { isUtf8 } from "node:buffer";
import { TextDecoder } from "node:util";
import { Refusal } from "../errors.js";
import { asBuffer } from "../values/storable.js";

/** The standard name for an encoding's label, or undefined if Node does not know it. */
export function encodingNamed(label: string): string | undefined {
  try {
    // "utf16le" and "utf16be" are how Node users spell these, though the standard has a hyphen.
    return new TextDecoder(label.replace(/^utf-?16-?/i, "utf-16")).encoding;
  } catch {
    return undefined;
  }
}

export function isGzip(bytes: Uint8Array): boolean {
  return bytes[0] === 0x1f && bytes[1] === 0x8b;
}

/** The encoding that a byte-order mark declares. Node cannot decode "utf-32". */
export function markedEncoding(bytes: Uint8Array): string | undefined {
  const first = bytes[0];
  if (first === 0xef) return bytes[1] === 0xbb && bytes[2] === 0xbf ? "utf-8" : undefined;
  if (first === 0xfe) return bytes[1] === 0xff ? "utf-16be" : undefined;
  if (first === 0) return bytes[1] === 0 && bytes[2] === 0xfe ? "utf-32" : undefined;
  if (first !== 0xff || bytes[1] !== 0xfe) return undefined;
  return bytes[2] === 0 && bytes[3] === 0 ? "utf-32" : "utf-16le";
}

/** UTF-16 with no mark shows in the zero byte beside a first character that is ASCII. */
export function unmarkedUtf16(bytes: Uint8Array): string | undefined {
  if (bytes.length < 2 || (bytes[0] === 0) === (bytes[1] === 0)) return undefined;
  if (bytes[2] === 0 && bytes[3] === 0) return "utf-32";
  return bytes[0] === 0 ? "utf-16be" : "utf-16le";
}

/** Drops a byte-order mark. Throws a TypeError on bytes that the encoding does not allow. */
export function createDecoder(encoding: string): (bytes: Uint8Array, isLast: boolean) => string {
  const decoder = new TextDecoder(encoding, { fatal: true });
  // Unless it is streaming, Node 20 reads windows-1252 as Latin-1, which loses € and curly quotes.
  return (bytes, isLast) =>
    decoder.decode(bytes, { stream: true }) + (isLast ? decoder.decode() : "");
}

export function decodeBody(bytes: Uint8Array, declared: string | undefined): string {
  const encoding = markedEncoding(bytes) ?? declared ?? unmarkedUtf16(bytes);
  if (encoding === undefined || encoding === "utf-8") {
    const text = asBuffer(bytes).toString();
    // Invalid bytes become U+FFFD, so text without one needs no second look.
    if (text.includes("\ufffd") && !isUtf8(bytes)) throw notText("utf-8");
    return text.charCodeAt(0) === 0xfeff ? text.slice(1) : text;
  }
  if (encoding === "utf-32") {
    throw new Refusal(
      "UNDECODABLE",
      "the body looks like UTF-32. Send UTF-8, or give the source a decode function",
    );
  }
  try {
    return createDecoder(encoding)(bytes, true);
  } catch {
    throw notText(encoding);
  }
}

function notText(encoding: string): Refusal {
  return new Refusal(
    "UNDECODABLE",
    `the body is not valid ${encoding.toUpperCase()}. Set the source's encoding, such as ` +
      '"windows-1252", or give it a decode function if the body is not text',
  );
}
