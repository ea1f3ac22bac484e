import * as zlib from "node:zlib";
import type { Compressors, SchemaElement, SchemaTree } from "hyparquet";
import { hasCode, messageOf, OnceflowError } from "../../errors.js";
import { Decimal } from "../../values/decimal.js";
import { decimalOfBytes } from "../digits.js";
import { isPlainObject } from "../field-names.js";
import { dateText, type FractionDigits, timeOfDayText, timestampText } from "../typed-times.js";
import type { Chunks } from "./bytes.js";
import {
  type FileRecord,
  type InputFileOptions,
  invalidInput,
  jsonBodyOf,
  RECORDS_AT_ONCE,
  refuseForCsvSource,
} from "./record.js";

/** Its index is at its end, and a pipe cannot be read backwards, so the file is held whole. */
const MAX_FILE_BYTES = 1024 * 1024 * 1024;
const MAX_GROUP_CELLS = 50_000_000;
const MAX_PAGE_BYTES = 256 * 1024 * 1024;
const DIGITS = { MILLIS: 3, MICROS: 6, NANOS: 9 } as const;

type Convert = (value: unknown) => unknown;

/** One JSON object for each row, a row group at a time. */
export async function* readParquetFile(
  chunks: Chunks,
  options: InputFileOptions,
): AsyncGenerator<FileRecord[], void> {
  refuseForCsvSource(options, "Parquet");
  const parquet = await import("hyparquet").catch((cause: unknown) => {
    const problem = "Reading Parquet needs a package. Run `npm install hyparquet`.";
    throw new OnceflowError("MISSING_DEPENDENCY", problem, { cause });
  });
  const file = await wholeFile(chunks, options.name);
  let rowStart = 0;
  try {
    const metadata = parquet.parquetMetadata(file);
    const convert = converterOf(parquet.parquetSchema(metadata));
    // INT96, which Spark writes by default, is the one type left for the library to convert.
    const parsers = { timestampFromNanoseconds: (ns: bigint) => timestampText(ns, 9, "Z") };
    for (const { num_rows, columns } of metadata.row_groups) {
      const cells = columns.reduce((sum, one) => sum + Number(one.meta_data?.num_values ?? 0), 0);
      if (Math.max(cells, Number(num_rows)) > MAX_GROUP_CELLS) {
        throw new Error("a row group is over the limit of 50,000,000 cells");
      }
      const rowEnd = rowStart + Number(num_rows);
      const range = { file, metadata, rowStart, rowEnd, utf8: false };
      const rows = await parquet.parquetReadObjects({ ...range, parsers, compressors: codecs() });
      for (let at = 0; at < rows.length; at += RECORDS_AT_ONCE) {
        yield rows.slice(at, at + RECORDS_AT_ONCE).map((row, index) => {
          return { body: jsonBodyOf(convert(row)), line: rowStart + at + index + 1 };
        });
      }
      rowStart = rowEnd;
    }
  } catch (error) {
    if (hasCode(error)) throw error;
    throw invalidInput(
      options.name,
      undefined,
      `${rowStart > 0 ? `after row ${rowStart}, ` : ""}the Parquet file cannot be read ` +
        `(${messageOf(error).slice(0, 200)}). Copy it again, or write it with snappy or gzip.`,
    );
  }
}

async function wholeFile(chunks: Chunks, name: string): Promise<ArrayBuffer> {
  const parts: Buffer[] = [];
  let size = 0;
  for await (const chunk of chunks) {
    parts.push(chunk);
    if ((size += chunk.length) <= MAX_FILE_BYTES) continue;
    throw invalidInput(name, undefined, "a Parquet file may have 1 GiB at most. Split it.");
  }
  const bytes = new Uint8Array(size);
  parts.reduce((at, part) => (bytes.set(part, at), at + part.length), 0);
  return bytes.buffer;
}

/** The library has snappy itself. Node has Zstandard from 22.15. */
function codecs(): Compressors {
  type Expand = (bytes: Uint8Array, limit: { maxOutputLength: number }) => Buffer;
  const bounded = (expand: Expand) => (bytes: Uint8Array) =>
    new Uint8Array(expand(bytes, { maxOutputLength: MAX_PAGE_BYTES }));
  const { zstdDecompressSync } = zlib as { zstdDecompressSync?: Expand };
  return {
    GZIP: bounded(zlib.gunzipSync),
    BROTLI: bounded(zlib.brotliDecompressSync),
    ...(zstdDecompressSync && { ZSTD: bounded(zstdDecompressSync) }),
  };
}

/** Also takes decimals and times out of the schema, since the library would round them. */
function converterOf({ element, children }: SchemaTree): Convert {
  const { converted_type: kind } = element;
  const [group] = children;
  let convert: Convert;
  if (group === undefined) convert = leafConverter(element);
  else if (kind === "LIST" && group.children.length <= 1) {
    convert = converterOf(group.children[0] ?? group);
  } else if (kind === "MAP" && group.children[1]) {
    const convertItem = converterOf(group.children[1]);
    convert = fieldsConverter(() => convertItem);
  } else {
    const fields = new Map(children.map((child) => [child.element.name, converterOf(child)]));
    convert = fieldsConverter((name) => fields.get(name));
  }
  const each: Convert = (value) =>
    value == null ? null : Array.isArray(value) ? value.map(each) : convert(value);
  return each;
}

function fieldsConverter(converterFor: (name: string) => Convert | undefined): Convert {
  return (fields) => {
    if (!isPlainObject(fields)) return fields;
    for (const name of Object.keys(fields)) {
      const convert = converterFor(name);
      if (convert) fields[name] = convert(fields[name]);
    }
    return fields;
  };
}

function leafConverter(element: SchemaElement): Convert {
  const convert = exactConverter(element);
  if (convert === undefined) return (value) => value;
  delete element.converted_type;
  delete element.logical_type;
  return convert as Convert;
}

function exactConverter(element: SchemaElement): ((value: never) => unknown) | undefined {
  const { converted_type: kind = "", logical_type: logical } = element;
  if (kind === "DECIMAL" || logical?.type === "DECIMAL") {
    const scale = logical?.type === "DECIMAL" ? logical.scale : (element.scale ?? 0);
    return (units: Uint8Array | number | bigint) =>
      units instanceof Uint8Array
        ? decimalOfBytes(units, scale)
        : new Decimal(BigInt(units), scale);
  }
  if (kind === "DATE" || logical?.type === "DATE") return dateText;
  // As text it keeps its long numbers, and the source's parseJson reads it.
  if (kind === "JSON" || kind === "ENUM") return (bytes: Uint8Array) => String(Buffer.from(bytes));
  const isTyped = logical?.type === "TIME" || logical?.type === "TIMESTAMP";
  const [type, unit = ""] = isTyped ? [logical.type, logical.unit] : kind.split("_");
  const digits = (DIGITS as Record<string, FractionDigits | undefined>)[unit];
  if (digits === undefined) return undefined;
  if (type === "TIME") return (count: number | bigint) => timeOfDayText(count, digits);
  const zone = isTyped && !logical.isAdjustedToUTC ? "" : "Z";
  return (count: bigint) => timestampText(count, digits, zone);
}
