import { textOf, type Grid, type GridCell } from "./grid.js";

/**
 * What a spreadsheet may run: it skips leading blanks, and some read full-width signs too. Text
 * that has apostrophes before a sign also matches, so that adding one can always be undone.
 */
const FORMULA = /^'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])/;
const NEGATIVE_NUMBER = /^-\d+(?:\.\d+)?(?:e[+-]?\d+)?$/i;

/** RFC 4180, in UTF-8, with a header. Null is an empty cell, and empty text is `""`. */
export function csvOf({ columns, rows }: Grid): Buffer {
  const names = [...columns.keys()];
  const lines = [lineOf(names), ...rows.map((row) => lineOf(names.map((n) => row.get(n) ?? null)))];
  return Buffer.from(lines.join(""));
}

/** Readers skip a blank line, so a row whose only cell is null is written as `""`. */
function lineOf(cells: readonly GridCell[]): string {
  return `${cells.map(fieldOf).join(",") || '""'}\r\n`;
}

function fieldOf(cell: GridCell): string {
  if (cell === null) return "";
  const text = textOf(cell);
  const safe = FORMULA.test(text) && !NEGATIVE_NUMBER.test(text) ? `'${text}` : text;
  return /^$|[",;\t\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}
