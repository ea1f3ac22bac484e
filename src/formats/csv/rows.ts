import { parse } from "csv-parse/sync";

export interface CsvRow {
  /** Where the row starts. */
  readonly line: number;
  readonly text: string;
  /** Trimmed outside quotes. Undefined if a quoted cell does not end properly. */
  cells: string[] | undefined;
}

export interface CsvRows {
  /** Rows that are blank, or hold only delimiters, are left out. */
  readonly rows: CsvRow[];
  /** The start of a row that more text may complete, and its line. */
  readonly rest: string;
  readonly restLine: number;
}

/** A quote that stays open this long is a stray one, and must not swallow the file. */
const MAX_QUOTED_CHARACTERS = 4 * 1024 * 1024;
const LINE_END = /[\r\n]/g;

export function isDelimiter(text: unknown): boolean {
  return typeof text === "string" && /^[^"\r\n\ud800-\udfff]$/.test(text);
}

/**
 * csv-parse reads the cells of rows that have quotes. The rows are found here, because it cannot
 * carry on after a stray quote, and one bad row should cost only its own line.
 */
export function splitCsv(
  text: string,
  delimiter: string,
  firstLine: number,
  isLast: boolean,
  maxRows = Infinity,
): CsvRows {
  const rows: CsvRow[] = [];
  const quoted: CsvRow[] = [];
  let line = firstLine;
  let start = 0;
  for (let seen = 0; start < text.length && seen < maxRows; seen++) {
    const lineEnd = endOfLine(text, start);
    const hasQuote = text.slice(start, lineEnd).includes('"');
    const found = hasQuote ? endOfQuotedRow(text, start, delimiter, isLast) : undefined;
    const end = found?.end ?? lineEnd;
    // A final CR may be half of a CRLF.
    const mayGrow = end === text.length || (end === text.length - 1 && text[end] === "\r");
    if (mayGrow && !isLast) break;
    const row: CsvRow = { line, text: text.slice(start, end), cells: undefined };
    if (!hasQuote) row.cells = row.text.split(delimiter).map((cell) => cell.trim());
    else if (found?.isWellFormed) quoted.push(row);
    if (!isBlank(row)) rows.push(row);
    line += end === lineEnd ? 1 : row.text.split(/\r\n?|\n/).length;
    start = end + (text.startsWith("\r\n", end) ? 2 : 1);
  }
  readQuotedCells(quoted, delimiter);
  return { rows: rows.filter((row) => !isBlank(row)), rest: text.slice(start), restLine: line };
}

function endOfLine(text: string, from: number): number {
  LINE_END.lastIndex = from;
  return LINE_END.test(text) ? LINE_END.lastIndex - 1 : text.length;
}

function isBlank({ cells }: CsvRow): boolean {
  return cells !== undefined && cells.every((cell) => cell === "");
}

/** A malformed row ends with the line on which its bad cell starts. */
function endOfQuotedRow(
  text: string,
  start: number,
  delimiter: string,
  isLast: boolean,
): { end: number; isWellFormed: boolean } {
  const isPadding = (at: number): boolean =>
    text[at] !== delimiter && (text[at] === " " || text[at] === "\t");
  const endsCell = (at: number): boolean =>
    at >= text.length || text[at] === delimiter || text[at] === "\n" || text[at] === "\r";
  for (let at = start; ; at++) {
    while (isPadding(at)) at++;
    if (text[at] === '"') {
      let close = text.indexOf('"', at + 1);
      while (close >= 0 && text[close + 1] === '"') close = text.indexOf('"', close + 2);
      const opening = at;
      const isStray = (close < 0 ? text.length : close) - opening > MAX_QUOTED_CHARACTERS;
      if (close < 0 && !isStray && !isLast) return { end: text.length, isWellFormed: false };
      for (at = close + 1; isPadding(at);) at++;
      if (close < 0 || isStray || !endsCell(at)) {
        return { end: endOfLine(text, opening), isWellFormed: false };
      }
    }
    // A quote inside a cell, as in 5" nail, is an ordinary character.
    while (!endsCell(at)) at++;
    if (text[at] !== delimiter) return { end: at, isWellFormed: true };
  }
}

function readQuotedCells(rows: CsvRow[], delimiter: string): void {
  if (rows.length === 0) return;
  const parsed = tryParse(rows.map((row) => row.text).join("\n"), delimiter);
  rows.forEach((row, index) => {
    row.cells = parsed?.length === rows.length ? parsed[index] : tryParse(row.text, delimiter)?.[0];
  });
}

function tryParse(text: string, delimiter: string): string[][] | undefined {
  try {
    return parse(text, {
      delimiter,
      record_delimiter: "\n",
      trim: true,
      relax_quotes: true,
      relax_column_count: true,
    });
  } catch {
    return undefined;
  }
}

/** Why a row does not fit its header, as the end of a sentence that starts with the row. */
export function rowProblem({ cells }: CsvRow, columnCount: number): string {
  if (!cells) return "has a misplaced quote";
  return `has ${cells.length} cell${cells.length === 1 ? "" : "s"}, but the header has ${columnCount}`;
}
