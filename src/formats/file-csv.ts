import { isUtf8 } from "node:buffer";
import type { Cell } from "./csv-cell.js";
import { findCsvLayout, fits, type CsvLayout } from "./csv-layout.js";
import { createCellReader } from "./csv-numbers.js";
import { rowProblem, splitCsv, type CsvRow } from "./csv-rows.js";
import {
  CR,
  invalidInput,
  LF,
  MAX_RECORD_BYTES,
  PartialRecord,
  recordTooLarge,
  type FileRecord,
  type InputFileOptions,
  type Splitter,
} from "./file-record.js";

/** The layout is judged from the lines that start within this much text, however it was chunked. */
const SAMPLE_CHARACTERS = 65_536;

/** One JSON object for each row under the header. */
export function csvSplitter(options: InputFileOptions): Splitter {
  const partialLine = new PartialRecord(options.name);
  let table: { layout: CsvLayout; bodyOf: (row: CsvRow) => string } | undefined;
  let pending = "";
  let line = 1;

  function append(bytes: Buffer): void {
    if (!isUtf8(bytes) || bytes.includes(0)) throw notText(pending, line, bytes, options.name);
    pending += bytes.toString();
  }

  function takeRecords(isLast: boolean): FileRecord[] {
    if (!table) {
      const lineEnd = pending.slice(SAMPLE_CHARACTERS).search(/[\r\n]/);
      if (lineEnd < 0 && !isLast) return [];
      const sample = lineEnd < 0 ? pending : `${pending.slice(0, SAMPLE_CHARACTERS + lineEnd)}\n`;
      const layout = findCsvLayout(sample, lineEnd < 0, options);
      if (!layout && lineEnd < 0) return [];
      if (!layout)
        throw invalidInput(
          options.name,
          1,
          "the file starts with over 64 KiB of blank rows. Remove them.",
        );
      table = { layout, bodyOf: bodyWriter(layout, options) };
    }
    const { layout, bodyOf } = table;
    const { rows, rest, restLine } = splitCsv(pending, layout.delimiter, line, isLast);
    if (rest.length > MAX_RECORD_BYTES) throw recordTooLarge(options.name, restLine);
    pending = rest;
    line = restLine;
    // The header comes again where files were joined, perhaps after a byte-order mark.
    const isData = (row: CsvRow): boolean =>
      row.line > layout.header.line &&
      (layout.names.length === 1 ||
        !layout.header.cells.every((cell, index) => row.cells?.[index] === cell));
    return rows.filter(isData).map((row) => ({ body: Buffer.from(bodyOf(row)), line: row.line }));
  }

  return {
    push(chunk) {
      // Only whole lines are decoded, so no character is cut in two.
      const cut = Math.max(chunk.lastIndexOf(LF), chunk.lastIndexOf(CR)) + 1;
      if (cut > 0) append(partialLine.finish(chunk.subarray(0, cut), line));
      const records = cut > 0 ? takeRecords(false) : [];
      partialLine.add(chunk.subarray(cut), line);
      return records;
    },
    end() {
      const lastLine = partialLine.finish(Buffer.alloc(0), line);
      // 0x1a is the end-of-file mark that some Windows tools still write.
      append(lastLine.at(-1) === 0x1a ? lastLine.subarray(0, -1) : lastLine);
      return takeRecords(true);
    },
  };
}

function bodyWriter(layout: CsvLayout, options: InputFileOptions): (row: CsvRow) => string {
  const readCell = createCellReader(layout, options);
  const labels = layout.names.map(
    (name, index) => `${index === 0 ? "{" : ","}${JSON.stringify(name)}:`,
  );
  return (row) => {
    const { cells, line } = row;
    if (!cells || !fits(cells, labels.length, layout.maxCells)) {
      // This is never valid JSON, so the row becomes a dead letter. The body reader knows the prefix.
      return `CSV row ${rowProblem(row, labels.length)}: ${row.text}`;
    }
    let body = "";
    for (let index = 0; index < labels.length; index++) {
      body += labels[index]! + toJson(readCell(cells[index]!, index, line));
    }
    return `${body}}`;
  };
}

function toJson(cell: Cell): string {
  if (typeof cell === "string") return JSON.stringify(cell);
  // Written out in full, 1.5e20 would be read back as a bigint.
  const isHuge = typeof cell === "number" && Math.abs(cell) > Number.MAX_SAFE_INTEGER;
  return isHuge ? cell.toExponential() : String(cell);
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
