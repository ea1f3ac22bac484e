// How the sinks that have columns see a row.
import { isDecimal } from "../values/decimal.js";

/** An object such as a URL stands for what its `toJSON` gives. */
export function simplify(value: unknown): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (value instanceof Date || value instanceof Uint8Array || isDecimal(value)) return value;
  const { toJSON } = value as { toJSON?: unknown };
  return typeof toJSON === "function" ? toJSON.call(value) : value;
}

/** Undefined for a row that is not a record of fields, such as a number, an array or a Map. */
export function fieldsOf(row: unknown): [string, unknown][] | undefined {
  const value = simplify(row);
  const isRecord = Object.prototype.toString.call(value) === "[object Object]";
  return isRecord && !isDecimal(value) ? Object.entries(value as object) : undefined;
}
