import { toPlainJson } from "../../../values/plain-json.js";
import { asBuffer } from "../../../values/storable.js";
import type { SqlValue, Statement } from "../dialect.js";
import type { TableFacts } from "./catalog.js";

/** The protocol counts a statement's parameters in 16 bits. */
export const MAX_PARAMETERS = 65_535;

export function quoted(...names: readonly (string | undefined)[]): string {
  return names.flatMap((name) => (name ? [`"${name.replaceAll('"', '""')}"`] : [])).join(".");
}

export function insertOf(
  quotedTable: string,
  { columns, key, rows }: Statement,
  arrayColumns: ReadonlySet<string>,
): [text: string, values: (string | null)[]] {
  const takesArray = columns.map((column) => arrayColumns.has(column));
  const values: (string | null)[] = [];
  const tuples = rows.map((row) => {
    const cells = row.map((value, index) => {
      if (value === undefined) return "DEFAULT";
      return `$${values.push(parameterOf(value, takesArray[index]))}`;
    });
    return `(${cells.join()})`;
  });
  const insert = `INSERT INTO ${quotedTable} AS target (${list(columns)}) VALUES ${tuples.join()}`;
  if (key.length === 0) return [insert, values];

  const changes = columns
    .filter((column) => !key.includes(column))
    .map((column) => `${quoted(column)} = excluded.${quoted(column)}`);
  const action = changes.length === 0 ? "NOTHING" : `UPDATE SET ${changes.join()}`;
  return [`${insert} ON CONFLICT (${list(key)}) DO ${action}`, values];
}

export function deleteOf(
  quotedTable: string,
  { key, rows }: Omit<Statement, "columns">,
  { arrayColumns, roundingTypes }: TableFacts,
): [text: string, values: (string | null)[]] {
  const values: (string | null)[] = [];
  const tuples = rows.map((row) => {
    const cells = key.map((column, index) => {
      const parameter = `$${values.push(parameterOf(row[index], arrayColumns.has(column)))}`;
      // The key was rounded when it was inserted, so it must be again to be found.
      const type = roundingTypes.get(column);
      return type === undefined ? parameter : `${parameter}::${type}`;
    });
    return `(${cells.join()})`;
  });
  return [`DELETE FROM ${quotedTable} WHERE (${list(key)}) IN (${tuples.join()})`, values];
}

function parameterOf(value: SqlValue, takesArray = false): string | null {
  if (value === null) return null;
  return takesArray && Array.isArray(value) ? arrayText(value) : textOf(value);
}

function list(columns: readonly string[]): string {
  return columns.map((column) => quoted(column)).join();
}

/**
 * Everything goes as text, which the server checks against the column's type. The driver would
 * send a Date in the machine's zone, and bytes in a form that an integer column also takes.
 */
function textOf(value: SqlValue): string {
  if (value instanceof Date) return value.toISOString();
  if (value instanceof Uint8Array) return `\\x${asBuffer(value).toString("hex")}`;
  if (typeof value === "number") return String(value);
  return typeof value === "string" ? value : toPlainJson(value);
}

function arrayText(value: SqlValue): string {
  if (value == null) return "NULL";
  if (Array.isArray(value)) return `{${value.map(arrayText).join()}}`;
  return `"${textOf(value).replace(/["\\]/g, "\\$&")}"`;
}
