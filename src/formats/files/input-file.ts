import { isDelimiter } from "../csv/rows.js";
import { encodingNamed } from "../encoding.js";
import { peek, utf8Chunks } from "./bytes.js";
import { csvSplitter } from "./csv.js";
import { rawCsvSplitter } from "./csv-raw.js";
import { JsonSplitter } from "./json.js";
import { lineSplitter } from "./lines.js";
import { invalidInput, type FileRecord, type InputFileOptions, type Splitter } from "./record.js";

export type { FileRecord, InputFileOptions } from "./record.js";

type Format = NonNullable<InputFileOptions["format"]>;

const SAMPLE_BYTES = 65_536;

const DELIMITER_NAMES = new Map([
  ["tab", "\t"],
  ["\\t", "\t"],
]);

/**
 * Streams a file as event bodies, in arrays that are never empty. A bad line or row comes out as a
 * body that cannot be decoded; a problem with the file as a whole is INVALID_INPUT.
 */
export async function* readInputFile(
  bytes: AsyncIterable<Uint8Array>,
  given: InputFileOptions,
): AsyncIterable<FileRecord[]> {
  const problem = optionProblem(given);
  if (problem) throw invalidInput(given.name, undefined, problem);
  const options = {
    ...given,
    delimiter: DELIMITER_NAMES.get(given.delimiter ?? "") ?? given.delimiter,
  };
  // A live feed of JSON Lines must not wait for a full sample.
  const isEnough = (head: Buffer): boolean =>
    options.format !== undefined ||
    head.length >= SAMPLE_BYTES ||
    startsWithJsonLine(sampleOf(head));
  const [head, chunks] = await peek(utf8Chunks(bytes, options), isEnough);
  const splitter = splitterFor(options.format ?? detectFormat(sampleOf(head)), options);
  for await (const chunk of chunks) {
    const records = splitter.push(chunk);
    if (records.length > 0) yield records;
  }
  const records = splitter.end();
  if (records.length > 0) yield records;
}

export function optionProblem({
  format,
  encoding,
  delimiter,
  decimal,
}: InputFileOptions): string | undefined {
  if (format !== undefined && !["jsonl", "json", "csv", "lines"].includes(format)) {
    return "--format must be jsonl, json, csv or lines.";
  }
  if (encoding !== undefined && !encodingNamed(encoding)) {
    return `"${encoding}" is not an encoding. Give --encoding a name such as utf-8, utf-16le or windows-1252.`;
  }
  if (delimiter !== undefined && !isDelimiter(delimiter) && !DELIMITER_NAMES.has(delimiter)) {
    return '--delimiter must be one character, such as ";", or the word tab.';
  }
  if (decimal !== undefined && decimal !== "." && decimal !== ",")
    return '--decimal must be "." or ",".';
  return undefined;
}

function splitterFor(format: Format, options: InputFileOptions): Splitter {
  if (format === "csv") return options.csvSource ? rawCsvSplitter(options) : csvSplitter(options);
  return format === "json" ? new JsonSplitter(options.name) : lineSplitter(options.name);
}

function sampleOf(head: Buffer): string {
  return head.toString("utf8", 0, SAMPLE_BYTES).trimStart();
}

function detectFormat(sample: string): Format {
  if (startsWithJsonLine(sample)) return "jsonl";
  // A CSV header can start with a bracket too, as in "[time],[value]".
  if (/^\[\s*(?:[[\]{"\d-]|true\b|false\b|null\b|\/[/*]|$)/.test(sample)) return "json";
  // JSON Lines may start with a damaged line, or with a title.
  const [first = "", ...others] = sample.split(/[\r\n]+/, 100).filter((line) => line.trim());
  const objects = others.filter((line) => line.startsWith("{") && isJson(line)).length;
  if (objects > 0 && 2 * objects >= others.length && !/\[\s*$/.test(first)) return "jsonl";
  const isJsonAfterComments = /^(?:(?:\/\/|#|```).*[\r\n]\s*)*(?:\{|\[\s*\{)/.test(sample);
  if (isJsonAfterComments) return "json";
  // A CSV header is never a bare number, so these lines are JSON values.
  return /^-?\d/.test(first) && isJson(first) ? "jsonl" : "csv";
}

function startsWithJsonLine(sample: string): boolean {
  const end = sample.search(/[\r\n]/);
  return sample.startsWith("{") && end > 0 && isJson(sample.slice(0, end));
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}
