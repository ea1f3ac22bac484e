import { OnceflowError } from "../../errors.js";
import { toPlainJson } from "../../values/plain-json.js";
import type { BodyOptions } from "../body-options.js";
import type { FieldTree } from "../fields/field-tree.js";

export interface InputFileOptions {
  /** What messages call the file. */
  readonly name: string;
  /** By default the content decides. "lines" passes each line on as it is. */
  readonly format?: "jsonl" | "json" | "csv" | "lines" | undefined;
  /** The encoding of a file that has no byte-order mark. */
  readonly encoding?: string | undefined;
  readonly delimiter?: string | undefined;
  readonly decimal?: "." | "," | undefined;
  /** CSV columns that stay text. */
  readonly text?: readonly string[] | undefined;
  /** What the source's schema takes. Its text fields stay text too. */
  readonly schemaFields?: FieldTree | undefined;
  /** The source's option, if it is known. Those CSV columns stay numbers, however long. */
  readonly decimals?: true | readonly string[] | undefined;
  /** Gives each record of an Avro file as a container of its own, and not as JSON. */
  readonly keepAvro?: boolean | undefined;
  /** Makes "csv" give rows as CSV, for a source that has these options and reads CSV itself. */
  readonly csvSource?: BodyOptions["csv"];
  /** Called with each guess that the reader makes about the file. */
  readonly notice?: ((message: string) => void) | undefined;
}

/** One event's body, and the line on which it starts, or its number in a file that is not text. */
export interface FileRecord {
  readonly body: Uint8Array;
  readonly line: number;
  readonly captured?: Captured;
}

/** The rest of an event that Event Hubs Capture stored. */
export interface Captured {
  readonly enqueuedAtMs: number;
  readonly partitionKey: string | undefined;
  readonly properties: Readonly<Record<string, string | number | boolean | Uint8Array>>;
  readonly systemProperties: Captured["properties"];
}

/** Cuts a file's UTF-8 bytes into records. It may keep views of the chunks that it is given. */
export interface Splitter {
  push(chunk: Buffer): FileRecord[];
  end(): FileRecord[];
}

/** More than any tier of Event Hubs takes in one event. */
export const MAX_RECORD_BYTES = 32 * 1024 * 1024;

/** How many records of a file that is not text are handed on together. */
export const RECORDS_AT_ONCE = 1000;

export const LF = 0x0a;
export const CR = 0x0d;

export function invalidInput(
  name: string,
  line: number | undefined,
  problem: string,
): OnceflowError {
  return new OnceflowError("INVALID_INPUT", `${name}${line ? `, line ${line}` : ""}: ${problem}`);
}

/** A source would take a bare array for several records. */
export function jsonBodyOf(record: unknown): Buffer {
  return Buffer.from(toPlainJson(Array.isArray(record) ? [record] : record));
}

export function refuseForCsvSource({ name, csvSource }: InputFileOptions, kind: string): void {
  if (!csvSource) return;
  const remedy = 'Give it a CSV file, or remove format: "csv".';
  throw invalidInput(name, undefined, `it is ${kind}, but the source reads CSV. ${remedy}`);
}

export function recordTooLarge(name: string, line: number): OnceflowError {
  return invalidInput(
    name,
    line,
    `the record that starts here is over the limit of ${MAX_RECORD_BYTES / 2 ** 20} MiB. Check ` +
      "--format, and look for a bracket that is never closed. If the records are inside one " +
      "object, take their array out of it first.",
  );
}

/** The start of a record that runs on past the chunks seen so far. */
export class PartialRecord {
  #parts: Buffer[] = [];
  #bytes = 0;

  constructor(private readonly fileName: string) {}

  add(part: Buffer, line: number): void {
    this.#bytes += part.length;
    if (this.#bytes > MAX_RECORD_BYTES) throw recordTooLarge(this.fileName, line);
    if (part.length > 0) this.#parts.push(part);
  }

  finish(lastPart: Buffer, line: number): Buffer {
    if (this.#bytes === 0) return lastPart;
    this.add(lastPart, line);
    const whole = Buffer.concat(this.#parts);
    this.#parts = [];
    this.#bytes = 0;
    return whole;
  }
}
