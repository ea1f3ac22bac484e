import { Refusal } from "../../errors.js";
import { describeType } from "../../values/describe.js";
import { tooManyRecords, withGoodRecords } from "../body-options.js";
import { Digits } from "../digits.js";
import { isPlainObject, quotedName } from "../field-names.js";
import type { Notices } from "../notices.js";
import { FaultFinder } from "./fault.js";
import { looksLikeJson, parseJson, type ParseSettings, tooDeep } from "./parse.js";
import { piecesOf } from "./pieces.js";
import { endOfString, endOfValue } from "./scan.js";

/**
 * JSON.parse builds the whole value before any limit can be checked, so text longer than this is
 * checked against the limits first.
 */
const MEASURE_FIRST_CHARACTERS = 65_536;

export interface JsonSettings extends ParseSettings {
  readonly envelope: string | undefined;
  readonly maxRecords: number;
  readonly ignoresCase: boolean;
  /** Whether a body, envelope or record that is text may hold JSON in its turn. */
  readonly parsesAgain: boolean;
  readonly keepsGoodRecords: boolean;
  readonly notices: Notices;
}

/**
 * Under `keepsGoodRecords`, a Refusal stands for each record that cannot be read. It stops reading
 * soon after `maxRecords`, and the caller must refuse a result that has more.
 */
export function readJsonRecords(text: string, settings: JsonSettings): unknown[] {
  if (text.length > MEASURE_FIRST_CHARACTERS) measure(text, settings);
  const value = parseJson(text, settings);
  return value === undefined ? readSequence(text, settings) : recordsIn(value, settings);
}

/** JSON Lines, or objects that simply follow each other. */
function readSequence(text: string, settings: JsonSettings): unknown[] {
  const records: unknown[] = [];
  // C firmware often sends a string's closing NUL too.
  const content = /[^ \t\r\n\0]/g;
  if (!content.test(text))
    throw new Refusal("UNDECODABLE", "the body is empty, so it holds no JSON. Check the sender");
  do {
    const start = content.lastIndex - 1;
    const end = endOfValue(text, start);
    const value = parseJson(text.slice(start, end), settings);
    if (value === undefined) return readDamaged(text, start, end, settings);
    for (const record of recordsIn(value, settings)) records.push(record);
    content.lastIndex = end;
  } while (records.length <= settings.maxRecords && content.test(text));
  return records;
}

/** The text from `start` to `end` is the first value that is not valid. */
function readDamaged(text: string, start: number, end: number, settings: JsonSettings): unknown[] {
  // files/csv.ts turns a row that it cannot read into this text, so that the dead letter can say
  // why.
  const row =
    /^CSV row (has \d{1,9} cells?, but the header has \d{1,9}|has a misplaced quote): /.exec(text);
  if (row) throw new Refusal("UNDECODABLE", `the CSV row ${row[1]}. Correct it in the file`);

  const faults = new FaultFinder(text);
  const records: unknown[] = [];
  let goodCount = 0;
  let firstFault: string | undefined;
  for (const piece of piecesOf(text, settings) ?? []) {
    if (piece.isValid) {
      const value = parseJson(text.slice(piece.start, piece.end), settings);
      for (const record of recordsIn(piece.isItem ? [value] : value, settings, piece.isItem)) {
        records.push(record);
        goodCount++;
      }
    } else {
      const place = faults.describe(piece.start, piece.end);
      const fault = `record ${records.length + 1} of the body is not valid JSON: ${place}`;
      firstFault ??= fault;
      records.push(new Refusal("UNDECODABLE", `${fault}. Correct the sender`));
    }
    if (records.length > settings.maxRecords) throw tooManyRecords(settings.maxRecords);
  }
  if (goodCount === 0 || firstFault === undefined) {
    throw new Refusal(
      "UNDECODABLE",
      `the body is not valid JSON: ${new FaultFinder(text).describe(start, end)}. ` +
        "Correct the sender, or set the source's format or decode option",
    );
  }
  if (settings.keepsGoodRecords) return records;
  throw withGoodRecords(firstFault, goodCount);
}

function recordsIn(given: unknown, settings: JsonSettings, isInEnvelope = false): unknown[] {
  const { envelope, parsesAgain } = settings;
  const value = parsesAgain ? decoded(given, settings) : given;
  const values: unknown[] = Array.isArray(value) ? value : [value];
  const items = parsesAgain ? values.map((item) => decoded(item, settings)) : values;
  if (envelope === undefined || isInEnvelope) return items;
  return items.flatMap((wrapper) => {
    const name = isPlainObject(wrapper) ? envelopeIn(wrapper, envelope, settings) : undefined;
    // One hub can carry both envelopes and plain records.
    if (name === undefined) return [wrapper];
    const field = (wrapper as Record<string, unknown>)[name];
    const records = parsesAgain ? decoded(field, settings) : field;
    if (Array.isArray(records)) return recordsIn(records, settings, true);
    const isEncoded = typeof records === "string" && looksLikeJson(records) && !parsesAgain;
    throw new Refusal(
      "UNDECODABLE",
      `the body's "${envelope}" field is ` +
        `${describeType(records instanceof Digits ? records.value : records)}, where an array of ` +
        "records should be. " +
        (isEncoded
          ? "It holds JSON, so set parseJson: true"
          : "Check the source's envelope option"),
    );
  });
}

function envelopeIn(
  wrapper: Record<string, unknown>,
  envelope: string,
  { ignoresCase, notices }: JsonSettings,
): string | undefined {
  if (Object.hasOwn(wrapper, envelope)) return envelope;
  const lower = envelope.toLowerCase();
  const name = Object.keys(wrapper).find((other) => other.toLowerCase() === lower);
  if (name === undefined || ignoresCase) return name;
  notices.tell(
    "envelope",
    "",
    `a body has the field ${quotedName(name)} and not the envelope ${quotedName(envelope)}, so ` +
      `it is taken for one record. To read both, set ignoreCase: [${quotedName(envelope)}].`,
  );
  return undefined;
}

/** Each round of encoding doubles the backslashes, so the body's size bounds the rounds. */
function decoded(value: unknown, settings: JsonSettings): unknown {
  if (typeof value !== "string" || !looksLikeJson(value)) return value;
  if (value.length > MEASURE_FIRST_CHARACTERS) measure(value, settings);
  const parsed = parseJson(value, settings);
  if (parsed !== undefined) return decoded(parsed, settings);
  // A line of a log, such as "[INFO] started", was never JSON.
  if (!/^\s*(?:\[\s*)?\{/.test(value)) return value;
  const records = readSequence(value, {
    ...settings,
    envelope: undefined,
    keepsGoodRecords: false,
  });
  return records.length === 1 ? records[0] : records;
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
