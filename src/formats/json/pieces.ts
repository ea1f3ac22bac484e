import { isPlainObject } from "../field-names.js";
import { parseOrUndefined } from "./parse.js";
import { endOfValue } from "./scan.js";

// Cuts a damaged body into its records. A wrong cut would pass part of a record off as one, and
// shift the places by which a redrive finds the others, so where there is doubt nothing is cut.

export interface Piece {
  readonly start: number;
  readonly end: number;
  readonly isValid: boolean;
  /** One record of an array. Otherwise it is a line, which may hold several. */
  readonly isItem: boolean;
}

interface Settings {
  readonly envelope: string | undefined;
  readonly ignoresCase: boolean;
  readonly maxRecords: number;
}

/** A failed parse is slow, and a body with more of them is not worth saving. */
const MAX_BAD_PIECES = 1000;

/** Undefined if the records' bounds are not certain. It stops soon after `maxRecords`. */
export function piecesOf(text: string, settings: Settings): Piece[] | undefined {
  const pieces: Piece[] = [];
  let badCount = 0;
  const add = (start: number, end: number, isItem: boolean): boolean => {
    const isValid = parseOrUndefined(text.slice(start, end)) !== undefined;
    pieces.push({ start, end, isValid, isItem });
    return isValid || ++badCount <= MAX_BAD_PIECES;
  };
  // Only a value that is laid out over several lines has lines that start like this.
  const isLaidOut = /^(?:[ \t]+\S|[\]}",])|[}\]],[ \t]*$/m.test(text.trim());
  for (const { 0: part, index } of text.matchAll(isLaidOut ? /\S[^]*/g : /\S[^\r\n]*/g)) {
    const line = part.trimEnd();
    if (!add(index, index + line.length, false)) return undefined;
    if (pieces.length > settings.maxRecords) break;
    if (pieces.at(-1)?.isValid) continue;
    const open = startOfRecords(line, settings);
    if (open === undefined) {
      if (isLaidOut || mayBeSeveral(line)) return undefined;
      continue;
    }
    pieces.pop();
    const items = itemsOf(line, open, settings.maxRecords);
    if (!items?.every(([start, end]) => add(index + start, index + end, true))) return undefined;
  }
  return pieces;
}

/** Records with nothing valid between them would take one place. */
function mayBeSeveral(text: string): boolean {
  const end = endOfValue(text, 0);
  const hasSecond = text.startsWith("{") && text.includes("{", end);
  return (hasSecond || /\}\s*\{/.test(text)) && parseOrUndefined(text) === undefined;
}

/** The place of the bracket that opens an array of records, or -1 if it cannot be trusted. */
function startOfRecords(text: string, { envelope, ignoresCase }: Settings): number | undefined {
  if (envelope === undefined) return /^\[(?!\p{Lu}+\])/u.test(text) ? 0 : undefined;
  const name = envelope.replace(/[^\w]/g, (character) => `\\u${hexOf(character)}`);
  const found = new RegExp(`["']${name}["']\\s*:\\s*\\[`, ignoresCase ? "i" : "").exec(text);
  if (!found) return text.startsWith("[") ? 0 : undefined;
  const open = found.index + found[0].length - 1;
  return isPlainObject(parseOrUndefined(`${text.slice(0, open)}[]}`)) ? open : -1;
}

function hexOf(character: string): string {
  return character.charCodeAt(0).toString(16).padStart(4, "0");
}

/** Undefined unless the brackets match, and all that is around the array is valid. */
function itemsOf(text: string, open: number, maxRecords: number): [number, number][] | undefined {
  const items: [number, number][] = [];
  const closers: string[] = [];
  const token = /["'{}[\],]/g;
  let start = (token.lastIndex = open + 1);
  while (open >= 0 && items.length <= maxRecords && token.test(text)) {
    const at = token.lastIndex - 1;
    const character = text[at] as string;
    if (character === '"' || character === "'") token.lastIndex = endOfQuoted(text, at);
    else if (character === "{" || character === "[") closers.push(character === "{" ? "}" : "]");
    else if (closers.length > 0) {
      if (character !== "," && closers.pop() !== character) return undefined;
    } else {
      if (character === "}") return undefined;
      const item = text.slice(start, at).trim();
      if (item === "" ? character === "," : mayBeSeveral(item)) return undefined;
      // With no record after it, the last comma itself is the piece at fault.
      items.push(item === "" ? [start - 1, start] : [start, at]);
      start = at + 1;
      if (character === ",") continue;
      const isAroundValid =
        parseOrUndefined(text.slice(0, open + 1) + text.slice(at)) !== undefined;
      return isAroundValid ? items : undefined;
    }
  }
  return undefined;
}

/** Azure does not escape an apostrophe, so a single quote ends text only before punctuation. */
function endOfQuoted(text: string, start: number): number {
  const end = text[start] === '"' ? /\\[^]|"/g : /\\[^]|'(?=\s*[:,}\]])/g;
  end.lastIndex = start + 1;
  for (let match = end.exec(text); match; match = end.exec(text)) {
    if (match[0].length === 1) return end.lastIndex;
  }
  return text.length;
}
