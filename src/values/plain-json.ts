import { Refusal } from "../errors.js";
import { asBuffer } from "./storable.js";

const MAX_DEPTH = 256;

/**
 * JSON for other programs to read. Dates are ISO text, a bigint is a bare number with every digit,
 * a Map is an object, a Set is an array, bytes are base64, and NaN and the infinities are text.
 */
export function toPlainJson(value: unknown): string {
  return (needsCare(value, 0) ? write(value) : JSON.stringify(value)) ?? "null";
}

function needsCare(value: unknown, depth: number): boolean {
  if (typeof value === "number") return !Number.isFinite(value);
  if (typeof value !== "object" || value === null) return typeof value === "bigint";
  if (depth >= MAX_DEPTH) {
    throw new Refusal("BAD_VALUE", `the row has a cycle, or nesting deeper than ${MAX_DEPTH}`);
  }
  if (value instanceof Uint8Array) return true;
  const isCollection = value instanceof Map || value instanceof Set;
  if (!isCollection && hasToJson(value)) return !(value instanceof Date);
  let found = isCollection;
  // Every branch is visited, so that `write` never meets a cycle.
  for (const item of isCollection ? value.values() : Object.values(value)) {
    found = needsCare(item, depth + 1) || found;
  }
  return found;
}

function write(value: unknown): string | undefined {
  if (typeof value === "bigint") return String(value);
  if (typeof value === "number" && !Number.isFinite(value)) return `"${value}"`;
  if (typeof value !== "object" || value === null) return JSON.stringify(value);
  if (value instanceof Uint8Array) return `"${asBuffer(value).toString("base64")}"`;
  if (Array.isArray(value) || value instanceof Set) {
    return `[${Array.from(value as Iterable<unknown>, (item) => write(item) ?? "null").join(",")}]`;
  }
  if (hasToJson(value)) return toPlainJson(value.toJSON());
  const fields: string[] = [];
  for (const [name, item] of value instanceof Map ? value : Object.entries(value)) {
    const text = write(item);
    const label = name instanceof Date ? name.toJSON() : String(name);
    if (text !== undefined) fields.push(`${JSON.stringify(label)}:${text}`);
  }
  return `{${fields.join(",")}}`;
}

function hasToJson(value: object): value is { toJSON(): unknown } {
  return typeof (value as { toJSON?: unknown }).toJSON === "function";
}
