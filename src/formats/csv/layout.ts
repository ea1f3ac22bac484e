import { columnNames } from "./cell.js";
import { splitCsv, type CsvRow } from "./rows.js";
import { invalidInput, type InputFileOptions } from "../files/record.js";

export interface CsvLayout {
  readonly delimiter: string;
  readonly header: CsvRow & { readonly cells: string[] };
  readonly names: readonly string[];
  /** Rows may have empty cells past the last name, up to this many cells in all. */
  readonly maxCells: number;
  /** The cells of the first rows under the header. */
  readonly sample: readonly (readonly string[])[];
}

type Row = CsvLayout["header"];

const DELIMITERS = [",", ";", "\t", "|"];
const MAX_TITLE_ROWS = 50;
/** A number, a date or a time of day, however it is spelled. */
const VALUE = /^[+-]?[.,]?\d[\d.,:/ TZ+-]*$/;

/** Finds the delimiter and the header from the start of a file. Undefined if it has no rows. */
export function findCsvLayout(
  text: string,
  isWhole: boolean,
  options: InputFileOptions,
): CsvLayout | undefined {
  // A first line such as `sep=;` is Excel's way to name the delimiter.
  const declared = /^"?sep=([^"\r\n])"?[,;\t ]*(?=[\r\n]|$)/i.exec(text);
  const given = options.delimiter ?? declared?.[1];
  const table = text.slice(declared?.[0].length ?? 0);
  const readings = (given ? [given] : DELIMITERS)
    .map((delimiter) => read(table, delimiter, isWhole))
    .filter((reading) => reading !== undefined)
    .sort(byFit);
  const [best, second] = readings;
  if (!best) {
    if (/^[\s,;|]*$/.test(table)) return undefined;
    throw invalidInput(
      options.name,
      1,
      "no CSV header is near the start of the file. Check --format and --delimiter.",
    );
  }
  if (second && best.names.length > 1 && byFit(best, second) === 0) {
    throw invalidInput(
      options.name,
      best.header.line,
      `both ${JSON.stringify(best.delimiter)} and ${JSON.stringify(second.delimiter)} split ` +
        `the rows into ${best.names.length} columns. Choose one with --delimiter.`,
    );
  }
  checkHeader(best, options);
  return best;
}

interface Reading extends CsvLayout {
  readonly titleRows: number;
  /** Rows that fit the header, less those that do not. */
  readonly score: number;
}

/**
 * Sorts the best reading first. A delimiter that splits the header beats one that leaves it whole,
 * however ragged the rows.
 */
function byFit(a: Reading, b: Reading): number {
  const splits = (reading: Reading): number => Math.min(2, reading.names.length);
  return splits(b) - splits(a) || b.score - a.score || b.names.length - a.names.length;
}

function read(text: string, delimiter: string, isWhole: boolean): Reading | undefined {
  const all = splitCsv(text, delimiter, 1, isWhole).rows;
  const rows = all.filter((row): row is Row => row.cells !== undefined);
  const index = headerIndex(rows);
  const header = rows[index];
  if (!header) return undefined;
  const data = rows.slice(index + 1).map((row) => row.cells);
  // A delimiter that ends every line does not add a column.
  const widest = data.reduce((most, cells) => Math.max(most, usedWidth(cells)), 0);
  const names = columnNames(header.cells.slice(0, Math.max(usedWidth(header.cells), widest)));
  const isPadded = data.every((cells) => cells.length === header.cells.length + 1 && !cells.at(-1));
  const maxCells = header.cells.length + (isPadded ? 1 : 0);
  const sample = data.filter((cells) => fits(cells, names.length, maxCells));
  const misfits = all.filter((row) => row.line > header.line).length - sample.length;
  return {
    delimiter,
    header,
    names,
    maxCells,
    sample,
    titleRows: all.indexOf(header),
    score: sample.length - misfits,
  };
}

export function fits(cells: readonly string[], columnCount: number, maxCells: number): boolean {
  if (cells.length === columnCount) return true;
  return cells.length > columnCount && cells.length <= maxCells && usedWidth(cells) <= columnCount;
}

/** Title rows are narrower than the table, and are followed by a full row of names. */
function headerIndex(rows: readonly Row[]): number {
  const width = commonest(rows.map((row) => row.cells.length));
  const widest = rows.reduce(
    (most, row) => (row.cells.length === width ? Math.max(most, usedWidth(row.cells)) : most),
    0,
  );
  const isComment = (row: Row): boolean => /^#(?:[ #]|$)/.test(row.text);
  for (const [index, row] of rows.slice(0, MAX_TITLE_ROWS).entries()) {
    const used = usedWidth(row.cells);
    const next = rows[index + 1];
    if (!next) return index;
    if (isComment(row) && (row.cells.length !== width || isComment(next) || !hasValue(next)))
      continue;
    if (row.cells.length < width || used < widest) {
      const titles = rows.slice(0, index + 1);
      if (used === 1 && widest > 1) continue;
      if (
        titles.every((title) => usedWidth(title.cells) < widest) &&
        leadsToHeader(rows, index, widest)
      )
        continue;
    }
    // A row of values is no header, so the row above it is. Otherwise a file of one column would
    // lose its name, and a first value such as 1,5 would become the header.
    return index > 0 && row.cells.every((cell) => VALUE.test(cell)) ? index - 1 : index;
  }
  return 0;
}

/** Whether a later row is full of names, and is set apart as a header from the rows around it. */
function leadsToHeader(rows: readonly Row[], from: number, width: number): boolean {
  const index = rows.findIndex((row, at) => at > from && usedWidth(row.cells) >= width);
  const header = rows[index];
  if (!header || hasValue(header)) return false;
  const isAfterGap = header.line > rows[index - 1]!.line + 1;
  return (
    isAfterGap || usedWidth(rows[from]!.cells) < width - 1 || rows.slice(index + 1).every(hasValue)
  );
}

function checkHeader(
  { header, names, titleRows, sample }: Reading,
  options: InputFileOptions,
): void {
  const { name } = options;
  const given = header.cells.filter((cell) => cell !== "");
  if (given.every((cell) => VALUE.test(cell))) {
    throw invalidInput(
      name,
      header.line,
      "this row holds values where the columns' names should be. Add a header row, or use --format lines.",
    );
  }
  if (titleRows > 0) {
    options.notice?.(
      `${name}: line ${header.line} is taken for the header, and the text above it is skipped.`,
    );
  }
  if (given.some((cell) => VALUE.test(cell))) {
    options.notice?.(
      `${name}: line ${header.line} is taken for the header, though it holds numbers or dates. If it is data, add a header row.`,
    );
  }
  if (names.length === 1 && sample.length === 0) {
    options.notice?.(
      `${name} is read as CSV, but no row fits its header. Check --format and --delimiter.`,
    );
  }
  const renamed = names.filter((column, index) => column !== header.cells[index]?.trim());
  if (renamed.length > 0) {
    options.notice?.(
      `${name}: columns with a blank or repeated name are called ${JSON.stringify(renamed.slice(0, 10))}.`,
    );
  }
}

function hasValue(row: Row): boolean {
  return row.cells.some((cell) => VALUE.test(cell));
}

function usedWidth(cells: readonly string[]): number {
  return cells.findLastIndex((cell) => cell !== "") + 1;
}

/** The most frequent width, or the greatest of those that tie. */
function commonest(widths: readonly number[]): number {
  const counts = new Map<number, number>();
  for (const width of widths) counts.set(width, (counts.get(width) ?? 0) + 1);
  return [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0]?.[0] ?? 0;
}
