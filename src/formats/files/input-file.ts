import { isContainer } from "../avro/container.js";
import { isDelimiter } from "../csv/rows.js";
import { encodingNamed } from "../encoding.js";
import { holdsJson, parseOrUndefined } from "../json/parse.js";
import { readAvroFile } from "./avro.js";
import { openBytes, peek, utf8Chunks } from "./bytes.js";
import { csvSplitter } from "./csv.js";
import { rawCsvSplitter } from "./csv-raw.js";
import { JsonSplitter } from "./json.js";
import { lineSplitter } from "./lines.js";
import { readParquetFile } from "./parquet.js";
import { invalidInput, type FileRecord, type InputFileOptions, type Splitter } from "./record.js";

export type { FileRecord, InputFileOptions } from "./record.js";

type Format = NonNullable<InputFileOptions["format"]>;

const SAMPLE_BYTES = 65_536;

/** The byte after the name starts a page, or the index of a file that has no rows. */
const PARQUET_MAGIC = "PAR1\x15";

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
  const [start, raw] = await openBytes(bytes, options.name);
  if (isContainer(start)) return yield* readAvroFile(raw, options);
  if (start.toString("latin1", 0, PARQUET_MAGIC.length) === PARQUET_MAGIC) {
    return yield* readParquetFile(raw, options);
  }
  // A live feed of JSON Lines must not wait for a full sample.
  const isEnough = (head: Buffer): boolean =>
    options.format !== undefined ||
    head.length >= SAMPLE_BYTES ||
    startsWithJsonLine(sampleOf(head));
  const [head, chunks] = await peek(utf8Chunks(start, raw, options), isEnough);
  const splitter = splitterFor(options.format ?? detectFormat(sampleOf(head), options), options);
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

function detectFormat(sample: string, options: InputFileOptions): Format {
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
  const value = parseOrUndefined(first);
  if (typeof value === "number") return "jsonl";
  const isEncodedTwice = typeof value === "string" && holdsJson(value);
  return isEncodedTwice || !mayBeCsv(first, others.length, options) ? "jsonl" : "csv";
}

/** Any text can pass for a CSV header, and would then be dropped. So the file's name has a say. */
function mayBeCsv(first: string, otherLines: number, options: InputFileOptions): boolean {
  const extension = /\.(\w+)(?:\.gz)?$/.exec(options.name.toLowerCase())?.[1] ?? "";
  if (options.delimiter || options.decimal || ["csv", "tsv"].includes(extension)) return true;
  if (["jsonl", "ndjson"].includes(extension)) return false;
  const isSplit = /[,;\t|]/.test(first);
  return extension === "json" ? isSplit && otherLines > 0 : isSplit || otherLines > 0;
}

function startsWithJsonLine(sample: string): boolean {
  const end = sample.search(/[\r\n]/);
  return sample.startsWith("{") && end > 0 && isJson(sample.slice(0, end));
}

function isJson(text: string): boolean {
  return parseOrUndefined(text) !== undefined;
}
