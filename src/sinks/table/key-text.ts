import { createHash } from "node:crypto";
import { MAX_KEY_LENGTH } from "./limits.js";

/**
 * A table key is a key's id (see values/key.ts) with "^" escapes. "%" would be the usual mark, but
 * keys travel in URLs, where tools disagree on how often to decode it.
 *
 *   ^2F  ^uD800   one character      ^e      the empty key
 *   ^b.0.2        a branch follows   ^h<hex> a long key was cut, and its hash follows
 */

// The last two choices are legal. But in a transaction's URLs, where keys stand in apostrophes,
// Azurite takes `',` for the end of a key and `RowKey='` for the start of one.
const UNSAFE = /[\^%/\\#?\p{Cc}\p{Cs}]|(?<=^|'),|(?<=rowkey)=(?='|$)/giu;
const ESCAPE = /\^(?:([\dA-F]{2})|u([\dA-F]{4})|e|b.*)/g;
const HASH_DIGITS = 32;

export function escapeKey(id: string, branch = ""): string {
  return (escapeText(id) || "^e") + (branch && `^b${escapeText(branch)}`);
}

/** Gives the key's id, without the branch. */
export function unescapeKey(text: string): string {
  return text.replace(ESCAPE, (_, byte?: string, unit?: string) => {
    const digits = byte ?? unit;
    return digits ? String.fromCharCode(parseInt(digits, 16)) : "";
  });
}

/** A key that is too long keeps its start, so that it still sorts among its neighbours. */
export function shortenKey(text: string): string {
  if (text.length <= MAX_KEY_LENGTH) return text;
  const start = text.slice(0, MAX_KEY_LENGTH - HASH_DIGITS - 2).replace(/\p{Cs}$/u, "");
  return `${start}^h${digest(text)}`;
}

export function digest(text: string, digits = HASH_DIGITS): string {
  return createHash("sha256").update(text).digest("hex").slice(0, digits);
}

function escapeText(text: string): string {
  return text.replace(UNSAFE, (character) => {
    const digits = character.charCodeAt(0).toString(16).toUpperCase();
    return digits.length > 2 ? `^u${digits}` : `^${digits.padStart(2, "0")}`;
  });
}
