/** A pipeline file may load its own copy of the package, so a Decimal is known by this mark. */
export const DECIMAL_MARK = Symbol.for("onceflow.Decimal");

/** Says what kind of value this is, for a message. It never shows the value, which may be private. */
export function describeType(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  if (typeof value === "string") return value === "" ? "empty text" : "text";
  if (typeof value === "number") return Number.isFinite(value) ? "a number" : String(value);
  if (Array.isArray(value)) return "an array";
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? "an invalid Date" : "a Date";
  if (value instanceof Promise) return "a promise";
  if (typeof value !== "object") return `a ${typeof value}`;
  return DECIMAL_MARK in value ? "a Decimal" : "an object";
}
