import { isUtf8 } from "node:buffer";
import { splitCsv, type CsvRow } from "../csv/rows.js";
import {
  CR,
  invalidInput,
  LF,
  MAX_RECORD_BYTES,
  PartialRecord,
  recordTooLarge,
  type FileRecord,
  type Splitter,
} from "./record.js";

/** The text of a CSV file that has been read, but not yet cut into rows. */
export class CsvText {
  pending = "";
  #line = 1;

  constructor(private readonly fileName: string) {}

  /** `takeRecords` is called whenever there is more text. */
  splitter(takeRecords: (isLast: boolean) => FileRecord[]): Splitter {
    const partialLine = new PartialRecord(this.fileName);
    return {
      push: (chunk) => {
        // Only whole lines are decoded, so no character is cut in two.
        const cut = Math.max(chunk.lastIndexOf(LF), chunk.lastIndexOf(CR)) + 1;
        if (cut > 0) this.#append(partialLine.finish(chunk.subarray(0, cut), this.#line));
        const records = cut > 0 ? takeRecords(false) : [];
        partialLine.add(chunk.subarray(cut), this.#line);
        return records;
      },
      end: () => {
        const lastLine = partialLine.finish(Buffer.alloc(0), this.#line);
        // 0x1a is the end-of-file mark that some Windows tools still write.
        this.#append(lastLine.at(-1) === 0x1a ? lastLine.subarray(0, -1) : lastLine);
        return takeRecords(true);
      },
    };
  }

  takeRows(delimiter: string, isLast: boolean): CsvRow[] {
    const { rows, rest, restLine } = splitCsv(this.pending, delimiter, this.#line, isLast);
    if (rest.length > MAX_RECORD_BYTES) throw recordTooLarge(this.fileName, restLine);
    this.pending = rest;
    this.#line = restLine;
    return rows;
  }

  #append(bytes: Buffer): void {
    if (!isUtf8(bytes) || bytes.includes(0)) {
      throw notText(this.pending, this.#line, bytes, this.fileName);
    }
    this.pending += bytes.toString();
  }
}

function notText(before: string, firstLine: number, bytes: Buffer, name: string): Error {
  const text = bytes.toString();
  const valid = before + text.slice(0, text.search(/[\0\ufffd]/));
  return invalidInput(
    name,
    firstLine + valid.split(/\r\n?|\n/).length - 1,
    "this line holds a NUL, or a byte that is not UTF-8. Correct it, or name the encoding, as in --encoding windows-1252.",
  );
}
