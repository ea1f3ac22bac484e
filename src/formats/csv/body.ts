import { Refusal } from "../../errors.js";
import { type BodyOptions, tooManyRecords, withGoodRecords } from "../body-options.js";
import { Digits } from "../digits.js";
import { quotedName } from "../field-names.js";
import { FieldTree } from "../fields/field-tree.js";
import type { Notices } from "../notices.js";
import { cellValue, columnNames, isLongNumber } from "./cell.js";
import { CodeWatch, isTextColumn } from "./codes.js";
import { headerMatch, reorderedHeader } from "./header.js";
import { rowProblem, splitCsv, type CsvRow } from "./rows.js";

export interface CsvSettings {
  readonly csv: BodyOptions["csv"];
  readonly maxRecords: number;
  readonly keepsGoodRecords: boolean;
  readonly schemaFields: FieldTree | undefined;
  /** The columns that are to be decimals, and so are no codes. */
  readonly decimals: FieldTree | "all" | undefined;
  readonly notices: Notices;
}

/** A number comes as its `Digits`. Under `keepsGoodRecords`, a bad row comes as a Refusal. */
export function createCsvReader(settings: CsvSettings): (text: string) => unknown[] {
  const { csv: { columns, delimiter = ",", text: textNames = [] } = {}, notices } = settings;
  const { maxRecords, decimals } = settings;
  const declared = [FieldTree.ofPaths(textNames), settings.schemaFields];
  const codes = new CodeWatch((name, problem) => {
    const remedy = `If it holds codes, set csv: { text: [${quotedName(name)}] }.`;
    notices.tell("codes", name, `${problem} ${remedy}`);
  });
  let last: { readonly id: string; readonly cells: ((text: string) => unknown)[] } | undefined;

  function cellReader(name: string): (text: string) => unknown {
    const isExact = decimals !== "all" && isTextColumn(name, [decimals]);
    if (!isExact && isTextColumn(name, declared)) return (text) => text || null;
    const watched = isExact ? undefined : codes.column(name);
    return (text) => {
      const value = cellValue(text);
      if (value === null) return null;
      if (notices.logger && typeof value === "number") watched?.seeNumber(text, value);
      if (typeof value !== "string" || isLongNumber(text)) return new Digits(text, value);
      if (notices.logger) watched?.seeText(text);
      return text;
    };
  }

  function cellReaders(names: readonly string[]): ((text: string) => unknown)[] {
    const id = names.join("\n");
    if (last?.id !== id || last.cells.length !== names.length) {
      last = { id, cells: names.map(cellReader) };
    }
    for (const name of textNames) {
      if (names.some((column) => column.toLowerCase() === name.toLowerCase())) continue;
      notices.tell("text", name, `csv.text names ${quotedName(name)}, but no column is called so.`);
    }
    return last.cells;
  }

  return (text) => {
    // Blank rows give no records but take time to read, so the number of rows is limited too.
    const { rows, rest } = splitCsv(text, delimiter, 1, true, 2 * maxRecords + 1000);
    if (rest !== "") throw tooManyRecords(maxRecords);
    const { names, data } = tableOf(rows, columns);
    const readers = cellReaders(names);
    const fits = (row: CsvRow): boolean => row.cells?.length === names.length;
    const bad = data.find((row) => !fits(row));
    if (bad) {
      // After a stray quote, the lines of one cell could pass for rows.
      const goodCount = data.every((row) => row.cells) ? data.filter(fits).length : 0;
      if (goodCount === 0) throw badRow(bad, names.length);
      if (!settings.keepsGoodRecords) throw withGoodRecords(faultOf(bad, names.length), goodCount);
    }
    return data.map((row) => {
      if (!fits(row)) return badRow(row, names.length);
      // fromEntries makes even a column named __proto__ an ordinary field.
      return Object.fromEntries(names.map((name, at) => [name, readers[at]!(row.cells![at]!)]));
    });
  };
}

function tableOf(
  rows: CsvRow[],
  columns: readonly string[] | undefined,
): { names: readonly string[]; data: CsvRow[] } {
  const [first] = rows;
  if (!first)
    throw new Refusal("UNDECODABLE", "the body is empty, so it holds no CSV. Check the sender");
  if (columns) {
    const match = headerMatch(first.cells ?? [], columns);
    if (match === "reordered") throw new Refusal("UNDECODABLE", reorderedHeader(columns));
    return { names: columns, data: match === "same" ? rows.slice(1) : rows };
  }
  if (!first.cells) throw badRow(first, 0);
  if (rows.length > 1) return { names: columnNames(first.cells), data: rows.slice(1) };
  throw new Refusal(
    "UNDECODABLE",
    "the body has one CSV row, which would be its header. If bodies have no header, set csv.columns",
  );
}

function faultOf(row: CsvRow, columnCount: number): string {
  return `line ${row.line} of the CSV body ${rowProblem(row, columnCount)}`;
}

function badRow(row: CsvRow, columnCount: number): Refusal {
  const remedy = "Correct the sender, or check csv.delimiter and csv.columns";
  return new Refusal("UNDECODABLE", `${faultOf(row, columnCount)}. ${remedy}`);
}
