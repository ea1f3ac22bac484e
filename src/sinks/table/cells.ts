import type { Cell } from "../../ports/table-store.js";
import { isDecimal } from "../../values/decimal.js";
import { decodeValue, encodeValue } from "../../values/storable.js";
import { fieldsOf, simplify } from "../fields.js";
import { OWN_COLUMNS, columnOf, fieldOf } from "./column-names.js";
import { MAX_COLUMN_NAME_LENGTH, fitsDateTime, fitsInt64 } from "./limits.js";

/** What the columns alone cannot say. It is stored in the row, and only when there is any. */
interface Notes {
  /** Fields whose column is missing or inexact, with their true values. */
  exact?: [string, unknown][];
  /** Fields whose column holds JSON. */
  json?: string[];
  /** The row was not an object, and is the field `value`. */
  bare?: true;
}

/** A value that its type's column cannot hold goes to the notes, so the column keeps one type. */
export function cellsOf(value: unknown): Record<string, Cell> {
  const fields = fieldsOf(value);
  const notes: Notes = fields ? {} : { bare: true };
  const cells: Record<string, Cell> = {};
  for (const [field, raw] of fields ?? [["value", value] as const]) {
    const item = simplify(raw);
    if (item === undefined) continue;
    const column = columnOf(field);
    const cell = column.length > MAX_COLUMN_NAME_LENGTH ? undefined : cellOf(field, item);
    if (cell !== undefined) cells[column] = cell;
    if (cell === undefined || isInexact(item)) (notes.exact ??= []).push([field, item]);
    else if (cell !== item) (notes.json ??= []).push(field);
  }
  if (Object.keys(notes).length > 0) cells[OWN_COLUMNS.notes] = encodeValue(notes, "the row");
  return cells;
}

export function valueOf(cells: Readonly<Record<string, unknown>>): unknown {
  const text = cells[OWN_COLUMNS.notes];
  const notes = (typeof text === "string" ? decodeValue(text) : {}) as Notes;
  const fields = new Map<string, unknown>();
  for (const [column, cell] of Object.entries(cells)) {
    const field = fieldOf(column);
    if (field === undefined) continue;
    fields.set(field, notes.json?.includes(field) ? decodeValue(cell as string) : bytesOr(cell));
  }
  for (const [field, item] of notes.exact ?? []) fields.set(field, item);
  return notes.bare ? fields.get("value") : Object.fromEntries(fields);
}

function cellOf(field: string, item: unknown): Cell | undefined {
  if (typeof item === "number" || typeof item === "boolean") return item;
  if (typeof item === "string") return item.replace(/\p{Cs}/gu, "\ufffd");
  if (typeof item === "bigint") return fitsInt64(item) ? item : undefined;
  if (item instanceof Date) return fitsDateTime(item) ? item : undefined;
  if (item instanceof Uint8Array) return item;
  // Table storage has no decimal type, and a Double would round.
  if (isDecimal(item)) return item.toString();
  return item === null ? undefined : encodeValue(item, `the field ${JSON.stringify(field)}`);
}

/**
 * The SDK reads NaN and the infinities as text, which is also what a Decimal's column holds. The
 * service drops -0 and half a surrogate pair.
 */
function isInexact(item: unknown): boolean {
  if (typeof item === "number") return !Number.isFinite(item) || Object.is(item, -0);
  return typeof item === "string" ? /\p{Cs}/u.test(item) : isDecimal(item);
}

/** The SDK gives a Buffer, and the stores a Uint8Array. */
function bytesOr(cell: unknown): unknown {
  return cell instanceof Uint8Array ? new Uint8Array(cell) : cell;
}
