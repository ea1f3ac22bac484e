import { findCsvLayout, fits, type CsvLayout } from "../csv/layout.js";
import { createCellReader } from "../csv/numbers.js";
import { rowProblem, type CsvRow } from "../csv/rows.js";
import { CsvText } from "./csv-text.js";
import { invalidInput, type InputFileOptions, type Splitter } from "./record.js";

/** The layout is judged from the lines that start within this much text, however it was chunked. */
const SAMPLE_CHARACTERS = 65_536;

/** One JSON object for each row under the header. */
export function csvSplitter(options: InputFileOptions): Splitter {
  const text = new CsvText(options.name);
  let table: { layout: CsvLayout; bodyOf: (row: CsvRow) => string } | undefined;

  return text.splitter((isLast) => {
    if (!table) {
      const { pending } = text;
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
    // The header comes again where files were joined, perhaps after a byte-order mark.
    const isData = (row: CsvRow): boolean =>
      row.line > layout.header.line &&
      (layout.names.length === 1 ||
        !layout.header.cells.every((cell, index) => row.cells?.[index] === cell));
    return text
      .takeRows(layout.delimiter, isLast)
      .filter(isData)
      .map((row) => ({ body: Buffer.from(bodyOf(row)), line: row.line }));
  });
}

function bodyWriter(layout: CsvLayout, options: InputFileOptions): (row: CsvRow) => string {
  const readCell = createCellReader(layout, options);
  const labels = layout.names.map(
    (name, index) => `${index === 0 ? "{" : ","}${JSON.stringify(name)}:`,
  );
  return (row) => {
    const { cells, line } = row;
    if (!cells || !fits(cells, labels.length, layout.maxCells)) {
      // This is never valid JSON, so the row becomes a dead letter. json/body.ts recognises the
      // prefix, and gives this problem as the reason.
      return `CSV row ${rowProblem(row, labels.length)}: ${row.text}`;
    }
    let body = "";
    for (let index = 0; index < labels.length; index++) {
      body += labels[index]! + readCell(cells[index]!, index, line);
    }
    return `${body}}`;
  };
}
