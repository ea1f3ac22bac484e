// In CSV and Parquet, a change is its row behind two columns of our own.
import type { SinkRow } from "../../ports/sink.js";
import { changeOf, resultIdOf } from "../changes.js";
import { fieldsOf } from "../fields.js";
import type { Columns } from "./grid.js";

const CHANGE = "onceflow_change";
const ID = "onceflow_id";

/** These gain an underscore. Case does not count, since it does not in most query engines. */
const TAKEN = /^onceflow_(?:change|id)_*$/i;

export function changeColumns(declared: Columns): Columns {
  return new Map([[CHANGE, "string"], [ID, "string"], ...renamed([...declared])]);
}

export function changeFields(row: SinkRow<unknown>): Record<string, unknown> {
  const fields = renamed(fieldsOf(row.value) ?? [["value", row.value]]);
  return Object.fromEntries([[CHANGE, changeOf(row)], [ID, resultIdOf(row)], ...fields]);
}

function renamed<V>(entries: readonly [string, V][]): [string, V][] {
  return entries.map(([name, value]) => [TAKEN.test(name) ? `${name}_` : name, value]);
}
