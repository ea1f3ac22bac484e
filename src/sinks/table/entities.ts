// For code that reads a sink's table with the Tables SDK.
import { checkFunction, checkOptionNames, checkText } from "../../options/checks.js";
import type { Key } from "../../values/key.js";
import { OWN_COLUMNS } from "./column-names.js";
import { type DecodedEntity, decodeTableEntity as decodeRow } from "./decode.js";
import { shortenKey } from "./key-text.js";
import { resultKeysOf } from "./row-keys.js";
import { OPTIONS, type TableSinkOptions } from "./table-sink.js";

/** Whether the entity only marks a row that a `changes` stream deleted. */
export function isTombstone(entity: object): boolean {
  return (entity as Record<string, unknown>)[OWN_COLUMNS.deleted] === true;
}

/**
 * Undoes a table sink's escaping. Give it a whole entity, as `getEntity` or `listEntities` of
 * `@azure/data-tables` returns it with the default options. `T` is taken on trust. It throws for a
 * tombstone, which has no row.
 */
export function decodeTableEntity<T = unknown>(entity: object): DecodedEntity<T> {
  if (!isTombstone(entity)) return decodeRow<T>(entity);
  throw new TypeError("the entity marks a deleted row. Skip those for which isTombstone is true.");
}

interface WantedRow<T> {
  /** As `keyBy` returned it, or null for a result with no key. Needed unless there is a `rowKey`. */
  readonly key?: Key;
  /** Both are needed for a window's result. */
  readonly windowStart?: Date;
  readonly windowEnd?: Date;
  /** Which of the rows that `flatMap` or `union` made of the result, such as `.0`. */
  readonly branch?: string;
  /** What to give the sink's `partitionKey` and `rowKey`. */
  readonly row?: T;
}

/** The keys under which a table sink with these options stores a row, for `getEntity`. */
export function tableKeys<T>(
  wanted: WantedRow<T>,
  options: TableSinkOptions<T> = {},
): { partitionKey: string; rowKey: string } {
  checkOptionNames(wanted, ["key", "windowStart", "windowEnd", "branch", "row"], "tableKeys");
  checkOptionNames(options, OPTIONS, "tableKeys");
  const { key, windowStart, windowEnd, branch = "", row } = wanted;
  const { partitionKey, rowKey } = options;
  checkText(branch, "tableKeys, branch");
  if (partitionKey !== undefined) checkFunction(partitionKey, "tableKeys, partitionKey");
  if (rowKey !== undefined) checkFunction(rowKey, "tableKeys, rowKey");
  if (key === undefined && !rowKey) {
    throw new TypeError("tableKeys needs the result's `key`, or the sink's `rowKey` option.");
  }
  if (row === undefined && (partitionKey ?? rowKey)) {
    throw new TypeError("tableKeys needs a `row` to give to partitionKey and rowKey.");
  }
  const bounds = [windowStart, windowEnd];
  if (!bounds.every(isTime) && bounds.some((bound) => bound !== undefined)) {
    throw new TypeError("tableKeys needs both `windowStart` and `windowEnd`, as valid Dates.");
  }
  const identity = {
    ...{ key: key ?? null, branch },
    ...{ windowStartMs: windowStart?.getTime(), windowEndMs: windowEnd?.getTime() },
  };
  const keys = resultKeysOf(row as T, identity, { partitionKey, rowKey });
  return { partitionKey: shortenKey(keys.partitionKey), rowKey: shortenKey(keys.rowKey) };
}

function isTime(value: unknown): boolean {
  return value instanceof Date && !Number.isNaN(value.getTime());
}
