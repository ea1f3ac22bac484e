import { Refusal } from "../../errors.js";
import { tooManyRecords, type BodyOptions } from "../body-options.js";
import { cellValue, columnNames } from "./cell.js";
import { rowProblem, splitCsv, type CsvRow } from "./rows.js";

export function readCsvRecords(
  text: string,
  csv: BodyOptions["csv"],
  maxRecords: number,
): unknown[] {
  // Blank rows give no records but take time to read, so the number of rows is limited too.
  const maxRows = 2 * maxRecords + 1000;
  const { rows, rest } = splitCsv(text, csv?.delimiter ?? ",", 1, true, maxRows);
  if (rest !== "") throw tooManyRecords(maxRecords);
  const [firstRow] = rows;
  if (!firstRow)
    throw new Refusal("UNDECODABLE", "the body is empty, so it holds no CSV. Check the sender");
  const names = csv?.columns ?? columnNames(cellsOf(firstRow, firstRow.cells?.length ?? 0));
  if (!csv?.columns && rows.length === 1) {
    throw new Refusal(
      "UNDECODABLE",
      "the body has one CSV row, which would be its header. If bodies have no header, set csv.columns",
    );
  }
  const hasHeader = !csv?.columns || names.every((name, index) => firstRow.cells?.[index] === name);
  return rows.slice(hasHeader ? 1 : 0).map((row) => {
    const cells = cellsOf(row, names.length);
    // fromEntries makes even a column named __proto__ an ordinary field.
    return Object.fromEntries(names.map((name, index) => [name, cellValue(cells[index]!)]));
  });
}

function cellsOf(row: CsvRow, columnCount: number): string[] {
  if (row.cells?.length === columnCount) return row.cells;
  throw new Refusal(
    "UNDECODABLE",
    `line ${row.line} of the CSV body ${rowProblem(row, columnCount)}. ` +
      "Correct the sender, or check csv.delimiter and csv.columns",
  );
}
