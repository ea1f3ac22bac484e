import { Refusal } from "../../errors.js";
import { describeType } from "../../values/describe.js";
import { tooManyRecords } from "../body-options.js";
import { endOfString, endOfValue, withExactIntegers } from "./scan.js";

/**
 * JSON.parse builds the whole value before any limit can be checked, so text longer than this is
 * checked against the limits first.
 */
const MEASURE_FIRST_CHARACTERS = 65_536;

export interface JsonSettings {
  readonly envelope: string | undefined;
  readonly maxDepth: number;
  readonly maxRecords: number;
}

/** Stops reading soon after `maxRecords`. The caller must refuse a result that has more. */
export function readJsonRecords(text: string, settings: JsonSettings): unknown[] {
  if (text.length > MEASURE_FIRST_CHARACTERS) measure(text, settings);
  const value = parse(text, settings.maxDepth);
  return value === undefined ? readSequence(text, settings) : recordsIn(value, settings.envelope);
}

/** JSON Lines, or objects that simply follow each other. */
function readSequence(text: string, { envelope, maxDepth, maxRecords }: JsonSettings): unknown[] {
  const records: unknown[] = [];
  // C firmware often sends a string's closing NUL too.
  const content = /[^ \t\r\n\0]/g;
  if (!content.test(text))
    throw new Refusal("UNDECODABLE", "the body is empty, so it holds no JSON. Check the sender");
  do {
    const start = content.lastIndex - 1;
    const end = endOfValue(text, start);
    const value = parse(text.slice(start, end), maxDepth);
    if (value === undefined) throw notJson(text, start);
    for (const record of recordsIn(value, envelope)) records.push(record);
    content.lastIndex = end;
  } while (records.length <= maxRecords && content.test(text));
  return records;
}

function recordsIn(value: unknown, envelope: string | undefined): unknown[] {
  if (envelope === undefined) return Array.isArray(value) ? value : [value];
  return (Array.isArray(value) ? value : [value]).flatMap((wrapper: unknown) => {
    const isThere =
      typeof wrapper === "object" && wrapper !== null && Object.hasOwn(wrapper, envelope);
    // One hub can carry both envelopes and plain records.
    if (!isThere) return [wrapper];
    const records = (wrapper as Record<string, unknown>)[envelope];
    if (Array.isArray(records)) return records as unknown[];
    throw new Refusal(
      "UNDECODABLE",
      `the body's "${envelope}" field is ${describeType(records)}, ` +
        "where an array of records should be. Check the source's envelope option",
    );
  });
}

/** Undefined if the text is not one JSON value. V8's own message would quote the body. */
function parse(text: string, maxDepth: number): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    return undefined;
  }
  return hasHugeNumber(value, maxDepth, maxDepth) ? withExactIntegers(value, text) : value;
}

/** Whether `readJsonRecords` would give what `JSON.parse` gave, and refuse nothing. */
export function isReadExactly(value: object, maxDepth: number): boolean {
  try {
    return !hasHugeNumber(value, maxDepth, maxDepth);
  } catch {
    return false;
  }
}

/**
 * Whether JSON.parse may have rounded an integer in the value. It also enforces the depth limit.
 * One walk of the value is cheaper than any search of its text.
 */
function hasHugeNumber(value: unknown, levelsLeft: number, maxDepth: number): boolean {
  if (typeof value === "number") return isHuge(value);
  if (typeof value !== "object" || value === null) return false;
  if (levelsLeft === 0) throw tooDeep(maxDepth);
  let found = false;
  if (Array.isArray(value)) {
    for (const item of value) found = hasHugeNumber(item, levelsLeft - 1, maxDepth) || found;
    return found;
  }
  for (const name in value) {
    const item = (value as Record<string, unknown>)[name];
    if (typeof item === "number") found = isHuge(item) || found;
    else if (typeof item === "object")
      found = hasHugeNumber(item, levelsLeft - 1, maxDepth) || found;
  }
  return found;
}

function isHuge(value: number): boolean {
  if (Math.abs(value) <= Number.MAX_SAFE_INTEGER) return false;
  if (Number.isFinite(value)) return true;
  throw new Refusal("UNDECODABLE", "the body holds a number beyond ±1.8e308. Send it as text");
}

function measure(text: string, { envelope, maxDepth, maxRecords }: JsonSettings): void {
  let isInRecords = false;
  for (let at = 0, depth = 0, commas = 0; at < text.length; at++) {
    const character = text[at];
    if (character === '"') {
      at = endOfString(text, at) - 1;
    } else if (character === "}" || character === "]") {
      depth--;
    } else if (character === "{" || character === "[") {
      if (depth === 0) isInRecords = character === "[" && envelope === undefined;
      if (++depth > maxDepth) throw tooDeep(maxDepth);
    } else if (character === "," && depth === 1 && isInRecords && ++commas >= maxRecords) {
      throw tooManyRecords(maxRecords);
    }
  }
}

function tooDeep(maxDepth: number): Refusal {
  return new Refusal(
    "TOO_LARGE",
    `the body nests more than ${maxDepth} levels deep. Flatten it, or raise the source's maxDepth`,
  );
}

function notJson(text: string, start: number): Refusal {
  // files/csv.ts turns a row that it cannot read into this text, so that the dead letter can say
  // why.
  const row =
    /^CSV row (has \d{1,9} cells?, but the header has \d{1,9}|has a misplaced quote): /.exec(text);
  if (row) return new Refusal("UNDECODABLE", `the CSV row ${row[1]}. Correct it in the file`);
  const line = text.slice(0, start).split("\n").length;
  return new Refusal(
    "UNDECODABLE",
    `the body is not valid JSON${line > 1 ? ` from its line ${line}` : ""}. ` +
      "Correct the sender, or set the source's format or decode option",
  );
}
