import { looseName } from "../field-names.js";

/** How a row compares with a source's `csv.columns`, whatever its letter case and spacing. */
export function headerMatch(
  cells: readonly string[],
  columns: readonly string[],
): "same" | "reordered" | "other" {
  const [given, names] = [cells.map(looseName), columns.map(looseName)];
  if (names.every((name, index) => given[index] === name)) return "same";
  return names.every((name) => given.includes(name)) ? "reordered" : "other";
}

export function reorderedHeader(columns: readonly string[]): string {
  return (
    `the header has the source's csv.columns in another order than ${columns.join(", ")}. ` +
    "Reorder one of them, or remove csv.columns so that the header names the columns"
  );
}
