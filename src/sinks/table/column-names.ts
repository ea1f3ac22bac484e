import { memo } from "../../speed/memo.js";

/** Our own columns. Every name of the form `onceflow_<lower-case letters>` is kept for them. */
export const OWN_COLUMNS = {
  owner: "onceflow_owner",
  generation: "onceflow_generation",
  batchId: "onceflow_batch",
  notes: "onceflow_notes",
  partitionKey: "onceflow_partitionkey",
  rowKey: "onceflow_rowkey",
  // Only a stream of changes writes these.
  deleted: "onceflow_deleted",
  result: "onceflow_result",
  writers: "onceflow_writers",
  hidden: "onceflow_hidden",
} as const;

const TAKEN_NAMES = [
  ...["", "[Tt]imestamp", "etag", "[Pp]artitionKey", "[Rr]owKey", "onceflow_[a-z]+"],
  // Azurite drops a column named after something that every JavaScript object inherits.
  ...["constructor", "toString", "toLocaleString", "valueOf", "hasOwnProperty", "isPrototypeOf"],
  ...["propertyIsEnumerable", "__proto__", "__(?:define|lookup)[GS]etter__"],
];

/** These gain an underscore, and so do the names that they would then be mistaken for. */
const TAKEN = new RegExp(`^(?:${TAKEN_NAMES.join("|")})_*$`);
const UNSAFE = /^\p{Nd}|[^\p{L}\p{Nd}_]|[\u{10000}-\u{10ffff}]|_(?=u[\dA-F]{4})/gu;
const ESCAPE = /_u([\dA-F]{4})/g;

/** One column per field name, whatever else the row holds: `a-b` is `a_u002Db`. */
export const columnOf = memo((field: string): string => {
  if (TAKEN.test(field)) return `${field}_`;
  return field.replace(UNSAFE, (character) => character.split("").map(escapeUnit).join(""));
});

/** Undefined for a column that is the service's, the SDK's or our own. */
export function fieldOf(column: string): string | undefined {
  if (TAKEN.test(column)) return column.endsWith("_") ? column.slice(0, -1) : undefined;
  if (column.includes(".")) return undefined;
  return column.replace(ESCAPE, (_, digits: string) => String.fromCharCode(parseInt(digits, 16)));
}

function escapeUnit(unit: string): string {
  return `_u${unit.charCodeAt(0).toString(16).toUpperCase().padStart(4, "0")}`;
}
