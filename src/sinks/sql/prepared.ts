import { messageOf } from "../../errors.js";
import type { PreparingBatch, SinkRow } from "../../ports/sink.js";
import { isDecimal } from "../../values/decimal.js";
import { toPlainJson } from "../../values/plain-json.js";
import { withMovesAsDeletes } from "../changes.js";
import { fieldsOf, simplify } from "../fields.js";
import { resultHashOf } from "../holders.js";
import { checkLoggedFormat } from "../logged-format.js";
import type { SqlValue } from "./dialect.js";
import { isSqlName, NAME_RULE, type SqlSettings } from "./options.js";

const FORMAT = 1;
/** It adds `changes`. */
const CHANGES_FORMAT = 2;
const MAX_DEPTH = 200;

/**
 * This is stored in the log, so every later release must be able to write it out. It names fields
 * and not columns, so that a deployment which corrects the options frees a batch that is waiting.
 */
export interface PreparedRows {
  readonly format: number;
  /** Each distinct list of field names, once. */
  readonly layouts: readonly (readonly string[])[];
  readonly rows: readonly LoggedRow[];
  /** One for each row. A delete's row has only the key's fields. */
  readonly changes?: readonly Change[];
}

export type Change = readonly [result: string, isDelete: boolean];

type LoggedRow = readonly [uid: string, layout: number, ...values: SqlValue[]];

export interface FieldRow {
  readonly uid: string;
  readonly fields: ReadonlyMap<string, SqlValue>;
}

export function prepareRows<T>(
  rows: readonly SinkRow<T>[],
  batch: PreparingBatch<T>,
  settings: SqlSettings,
  areChanges: boolean,
): PreparedRows | undefined {
  const layouts: string[][] = [];
  const layoutIndexes = new Map<string, number>();
  const logged: LoggedRow[] = [];
  const changes: Change[] = [];
  const placeOf = (row: SinkRow<T>): string =>
    JSON.stringify(keyFields(row.value, settings).map(([, value]) => keyText(value)));
  for (const row of areChanges ? withMovesAsDeletes(rows, placeOf) : rows) {
    try {
      const fields = (row.isDelete ? keyFields : chosenFields)(row.value, settings);
      const values = fields.map(([name, value]) => checkedValue(name, value, settings));
      const names = fields.map(([name]) => name);
      const id = JSON.stringify(names);
      const layout = layoutIndexes.get(id) ?? layouts.push(names) - 1;
      layoutIndexes.set(id, layout);
      if (areChanges) changes.push([resultHashOf(row), row.isDelete === true]);
      logged.push([row.uid, layout, ...values]);
    } catch (error) {
      batch.refuse(row, messageOf(error));
    }
  }
  if (logged.length === 0) return undefined;
  return areChanges
    ? { format: CHANGES_FORMAT, layouts, rows: logged, changes }
    : { format: FORMAT, layouts, rows: logged };
}

export function fieldRowsOf({ format, layouts, rows }: PreparedRows): FieldRow[] {
  if (format !== CHANGES_FORMAT) checkLoggedFormat(format, FORMAT, "a SQL sink");
  return rows.map(([uid, layout, ...values]) => ({
    uid,
    fields: new Map(layouts[layout]?.map((name, index) => [name, values[index]])),
  }));
}

/** The number 7 and the text "7" reach a column as one value, so they are one key here. */
export function keyText(value: unknown): string {
  if (value instanceof Date) return value.toISOString();
  return typeof value === "string" ? value : toPlainJson(value);
}

function keyFields(row: unknown, settings: SqlSettings): [string, unknown][] {
  const fields = new Map(fieldsOf(row) ?? [["value", row]]);
  return settings.key.map((name) => {
    const value = checkedValue(name, fields.get(name), settings);
    if (value == null) throw new Error(`the row has no value for the key field "${name}"`);
    return [name, value];
  });
}

function chosenFields(row: unknown, { columns }: SqlSettings): [string, unknown][] {
  const all = fieldsOf(row) ?? [["value", row]];
  const fields = columns ? all.filter(([name]) => columns.has(name)) : all;
  if (fields.length === 0) throw new Error("the row has no field to write");
  // No column could ever be added for such a field, so waiting for one would never end.
  if (!columns && !fields.every(([name]) => isSqlName(name))) {
    throw new Error(`a field cannot be a column, whose name is ${NAME_RULE}. Use \`columns\``);
  }
  return fields;
}

function checkedValue(name: string, given: unknown, { key }: SqlSettings): SqlValue {
  const value = plainData(given, 0);
  const problem = problemWith(value);
  if (problem) throw new Error(`the field ${JSON.stringify(name)} holds ${problem}`);
  // 1.5 and 1.50 are one key, so they must reach a key column of any type as one value.
  return isDecimal(value) && key.includes(name) ? value.trim() : value;
}

/** Inside an object these are written as JSON's escapes, and the column's type decides. */
function problemWith(value: unknown): string | undefined {
  if (Array.isArray(value)) return value.map(problemWith).find(Boolean);
  if (value instanceof Date) {
    const year = value.getUTCFullYear();
    return year >= 1 && year <= 9999 ? undefined : "a Date outside the years 1 to 9999";
  }
  if (typeof value !== "string") return undefined;
  if (value.includes("\0")) return "a NUL character, which SQL text cannot hold";
  // The driver would put U+FFFD in its place, and two keys could then become one.
  return /\p{Cs}/u.test(value) ? "half of a surrogate pair, which is not Unicode text" : undefined;
}

/** Turns class instances and collections into the objects and arrays that their JSON would show. */
function plainData(given: unknown, depth: number): SqlValue {
  const value = simplify(given);
  if (typeof value === "function" || typeof value === "symbol") return undefined;
  if (typeof value !== "object" || value === null || isDecimal(value)) return value;
  if (value instanceof Date) return new Date(value.getTime());
  if (value instanceof Uint8Array) return Buffer.from(value);
  if (depth >= MAX_DEPTH) {
    throw new Error(`the row has a cycle, or nesting deeper than ${MAX_DEPTH}`);
  }
  if (Array.isArray(value) || value instanceof Set) {
    return Array.from(value as Iterable<unknown>, (item) => plainData(item, depth + 1));
  }
  const entries: [unknown, unknown][] = value instanceof Map ? [...value] : Object.entries(value);
  return Object.fromEntries(
    entries.map(([name, item]) => [
      name instanceof Date ? name.toJSON() : String(name),
      plainData(item, depth + 1),
    ]),
  );
}
