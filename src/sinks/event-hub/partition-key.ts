import { toPlainJson } from "../../values/plain-json.js";

/** A hub's partition keys are text. This is the text that another sender would most likely use. */
export function partitionKeyText(key: unknown): string {
  if (key === null) return "";
  if (key instanceof Date) return key.toISOString();
  return typeof key === "string" ? key : toPlainJson(key);
}
