import { headerMatch, reorderedHeader } from "../csv/header.js";
import type { CsvRow } from "../csv/rows.js";
import { CsvText } from "./csv-text.js";
import { invalidInput, type InputFileOptions, type Splitter } from "./record.js";

/**
 * Each row as it is written, for a source that reads CSV itself. A source that names no columns
 * expects a header in every body, so each row gets the file's.
 */
export function rawCsvSplitter(options: InputFileOptions): Splitter {
  const { columns, delimiter = "," } = options.csvSource ?? {};
  const text = new CsvText(options.name);
  const firstRows: CsvRow[] = [];
  let layout: { readonly header: CsvRow | undefined } | undefined;

  return text.splitter((isLast) => {
    let rows = text.takeRows(delimiter, isLast);
    if (!layout) {
      rows = [...firstRows.splice(0), ...rows];
      const [first, second] = rows;
      if (!first || (!second && !isLast)) return (firstRows.push(...rows), []);
      layout = {
        header: !columns || isHeader(first, second, columns, options) ? first : undefined,
      };
    }
    const { header } = layout;
    const prefix = columns ? "" : `${header?.text}\n`;
    // Drop the header where joined files repeat it, unless there is one column: it could be a
    // value.
    const isRepeat = (row: CsvRow): boolean => row.text === header?.text && row.cells?.length !== 1;
    return rows
      .filter((row) => row !== header && !isRepeat(row))
      .map((row) => ({ body: Buffer.from(prefix + row.text), line: row.line }));
  });
}

/** The source reads cells by position, so a header that disagrees with it must not pass unseen. */
function isHeader(
  { cells = [], line }: CsvRow,
  next: CsvRow | undefined,
  columns: readonly string[],
  options: InputFileOptions,
): boolean {
  const match = headerMatch(cells, columns);
  if (match === "same") return true;
  if (match === "reordered") throw invalidInput(options.name, line, `${reorderedHeader(columns)}.`);
  const isValue = (cell: string): boolean => /^[+-]?\.?\d/.test(cell);
  const isAllNames = cells.length > 0 && cells.every((cell) => cell !== "" && !isValue(cell));
  if (!isAllNames || !next?.cells?.some(isValue)) return false;
  options.notice?.(
    `${options.name}: line ${line} is taken for a header and skipped, and the source's ` +
      "csv.columns name the columns. If it is data, use --format lines.",
  );
  return true;
}
