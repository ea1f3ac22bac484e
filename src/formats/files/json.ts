import { CR, invalidInput, LF, PartialRecord, type FileRecord, type Splitter } from "./record.js";

const SPACE = 0x20;
const QUOTE = 0x22;
const COMMA = 0x2c;
const BACKSLASH = 0x5c;
const OPEN_ARRAY = 0x5b;
const CLOSE_ARRAY = 0x5d;
const OPEN_OBJECT = 0x7b;
const CLOSE_OBJECT = 0x7d;

/**
 * One record for each item of a top-level array, and for each other top-level value. It only finds
 * their bounds: the text passes on untouched, and the body reader judges whether it is valid.
 */
export class JsonSplitter implements Splitter {
  readonly #partial: PartialRecord;
  #line = 1;
  #previousByte = 0;
  /** The lines on which the open top-level array and the open record started; 0 if there is none. */
  #arrayLine = 0;
  #recordLine = 0;
  #depth = 0;
  #isInString = false;
  #isEscaped = false;

  constructor(private readonly fileName: string) {
    this.#partial = new PartialRecord(fileName);
  }

  push(chunk: Buffer): FileRecord[] {
    const records: FileRecord[] = [];
    let start = 0;
    for (let at = 0; at < chunk.length; at++) {
      const byte = chunk[at]!;
      if (byte === CR || (byte === LF && this.#previousByte !== CR)) this.#line++;
      this.#previousByte = byte;
      if (this.#recordLine > 0 && this.#endsScalar(byte)) {
        records.push(this.#finish(chunk.subarray(start, at)));
      }
      if (this.#recordLine === 0) {
        if (!this.#startsRecord(byte)) continue;
        this.#recordLine = this.#line;
        start = at;
      }
      if (this.#closesRecord(byte)) records.push(this.#finish(chunk.subarray(start, at + 1)));
    }
    if (this.#recordLine > 0) this.#partial.add(chunk.subarray(start), this.#recordLine);
    return records;
  }

  end(): FileRecord[] {
    // A missing bracket may have swallowed any number of records, so the whole file is refused.
    if (this.#depth > 0 || this.#arrayLine > 0) {
      throw invalidInput(
        this.fileName,
        this.#depth > 0 ? this.#recordLine : this.#arrayLine,
        `the JSON ${this.#depth > 0 ? "value" : "array"} that starts here is never closed. The file ` +
          "is cut short, or lacks a bracket or a quote. If it holds one record a line, use --format jsonl.",
      );
    }
    return this.#recordLine > 0 ? [this.#finish(Buffer.alloc(0))] : [];
  }

  #startsRecord(byte: number): boolean {
    if (byte === OPEN_ARRAY && this.#arrayLine === 0) this.#arrayLine = this.#line;
    else if (byte === CLOSE_ARRAY && this.#arrayLine > 0) this.#arrayLine = 0;
    else return byte > SPACE && byte !== COMMA;
    return false;
  }

  #endsScalar(byte: number): boolean {
    if (this.#depth > 0) return false;
    if (byte === LF || byte === CR) return true;
    return !this.#isInString && this.#arrayLine > 0 && (byte === COMMA || byte === CLOSE_ARRAY);
  }

  #closesRecord(byte: number): boolean {
    if (this.#isInString) {
      // JSON strings hold no line breaks, so a lost quote spoils no more than its own line.
      if (byte === LF || byte === CR || (byte === QUOTE && !this.#isEscaped))
        this.#isInString = false;
      this.#isEscaped = byte === BACKSLASH && !this.#isEscaped;
    } else if (byte === QUOTE) {
      this.#isInString = true;
    } else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
      this.#depth++;
    } else if ((byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) && this.#depth > 0) {
      return --this.#depth === 0;
    }
    return false;
  }

  #finish(lastPart: Buffer): FileRecord {
    const line = this.#recordLine;
    const text = this.#partial.finish(lastPart, line);
    this.#recordLine = 0;
    this.#isInString = this.#isEscaped = false;
    // The body reader would take a bare array for several records.
    const isArray = text[0] === OPEN_ARRAY;
    return {
      body: isArray ? Buffer.concat([Buffer.from("["), text, Buffer.from("]")]) : text,
      line,
    };
  }
}
