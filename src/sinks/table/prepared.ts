import { messageOf } from "../../errors.js";
import type { PreparingBatch, SinkRow } from "../../ports/sink.js";
import { MAX_TRANSACTION_ROWS, type Cell, type TableRow } from "../../ports/table-store.js";
import { withMovesAsDeletes } from "../changes.js";
import { resultHashOf } from "../holders.js";
import { checkLoggedFormat } from "../logged-format.js";
import { cellsOf } from "./cells.js";
import { OWN_COLUMNS } from "./column-names.js";
import { shortenKey } from "./key-text.js";
import { MAX_TRANSACTION_BYTES, problemWithRow, requestBytes } from "./limits.js";
import { stamped, versionCells, versionOf } from "./ownership.js";
import { type KeyCallbacks, keysOf, resultKeysOf, type RowKeys } from "./row-keys.js";

const FORMAT = 1;
/** Each row also has its result and whether it is a delete, and several can have the same keys. */
const CHANGES_FORMAT = 2;

/** The columns that a write may add to a row of changes, so that room is left for them. */
const CHANGE_STAMP = { [OWN_COLUMNS.writers]: "", [OWN_COLUMNS.hidden]: "" };

/** This is stored in the log, so every later release must be able to write it out. */
export interface PreparedTransactions {
  readonly format: number;
  /** Each distinct list of column names, once. */
  readonly layouts: readonly (readonly string[])[];
  readonly transactions: readonly LoggedTransaction[];
}

type LoggedTransaction = [partitionKey: string, keyed: boolean, rows: LoggedRow[]];
/** A keyed row's owner and version are left out, since the batch gives them. */
type LoggedRow = [rowKey: string, uid: string, layout: number, ...cells: Cell[]];

export interface PendingRow extends TableRow {
  readonly uid: string;
  /** The batch's earlier changes under the same keys. They reach the table in one write. */
  earlier?: PendingRow[];
}

/** Distinct rows of one partition key, in key order, that fit one request. */
export interface Transaction {
  readonly keyed: boolean;
  readonly rows: readonly PendingRow[];
}

interface EncodedRow extends PendingRow {
  readonly keyed: boolean;
  readonly requestBytes: number;
}

export function prepareTransactions<T>(
  rows: readonly SinkRow<T>[],
  batch: PreparingBatch<T>,
  callbacks: KeyCallbacks<T>,
  areChanges: boolean,
): PreparedTransactions | undefined {
  const stamp = { ...versionCells(versionOf(batch)), ...(areChanges && CHANGE_STAMP) };
  const placeOf = ({ value, identity }: SinkRow<T>): string =>
    addressOf(resultKeysOf(value, identity, callbacks));
  const latest = new Map<string, EncodedRow>();
  for (const row of areChanges ? withMovesAsDeletes(rows, placeOf) : rows) {
    try {
      const cells = areChanges ? changeCellsOf(row) : cellsOf(row.value);
      const encoded = encodeRow(row, cells, keysOf(row, cells, batch, callbacks), stamp);
      const address = addressOf(encoded);
      latest.set(address, areChanges ? after(latest.get(address), encoded) : encoded);
    } catch (error) {
      batch.refuse(row, messageOf(error));
    }
  }
  if (latest.size === 0) return undefined;
  // In key order, a transaction's rows lie in a narrow range, which is cheap to read on a conflict.
  const sorted = [...latest.keys()].sort().map((address) => latest.get(address) as EncodedRow);
  return logForm(sorted, areChanges ? CHANGES_FORMAT : FORMAT);
}

export function holdsChanges({ format }: PreparedTransactions): boolean {
  return format === CHANGES_FORMAT;
}

export function transactionsOf(prepared: PreparedTransactions): Transaction[] {
  if (!holdsChanges(prepared)) checkLoggedFormat(prepared.format, FORMAT, "a table sink");
  return prepared.transactions.map(([partitionKey, keyed, logged]) => {
    const rows: PendingRow[] = [];
    for (const row of logged) {
      const [rowKey, uid, layout] = row;
      const cells: Record<string, Cell> = {};
      prepared.layouts[layout]?.forEach((name, index) => (cells[name] = row[index + 3] as Cell));
      const before = rows.at(-1)?.rowKey === rowKey ? rows.pop() : undefined;
      rows.push(after(before, { partitionKey, rowKey, uid, cells }));
    }
    return { keyed, rows };
  });
}

/** All that the batch does under the row's keys, in order. */
export function stepsOf(row: PendingRow): readonly PendingRow[] {
  return row.earlier ? [...row.earlier, row] : [row];
}

function after<Row extends PendingRow>(before: PendingRow | undefined, row: Row): Row {
  if (before) (row.earlier = before.earlier ?? []).push(before);
  return row;
}

/** No key holds the separator, and it sorts before every character that one can hold. */
export function addressOf({ partitionKey, rowKey }: Omit<TableRow, "cells">): string {
  return `${partitionKey}\0${rowKey}`;
}

/** A delete logs none of the row's data, so it works even if the table would refuse that. */
function changeCellsOf(row: SinkRow<unknown>): Record<string, Cell> {
  const cells = row.isDelete ? {} : cellsOf(row.value);
  cells[OWN_COLUMNS.deleted] = row.isDelete === true;
  cells[OWN_COLUMNS.result] = resultHashOf(row);
  return cells;
}

function encodeRow(
  row: SinkRow<unknown>,
  cells: Record<string, Cell>,
  keys: RowKeys,
  stamp: TableRow["cells"],
): EncodedRow {
  const { keyed } = keys;
  const partitionKey = shortenKey(keys.partitionKey);
  const rowKey = shortenKey(keys.rowKey);
  if (partitionKey !== keys.partitionKey) cells[OWN_COLUMNS.partitionKey] = keys.partitionKey;
  if (rowKey !== keys.rowKey) cells[OWN_COLUMNS.rowKey] = keys.rowKey;
  const written = { partitionKey, rowKey, cells: keyed ? stamped(cells, stamp) : cells };
  const problem = problemWithRow(written);
  if (problem) throw new Error(problem);
  return { partitionKey, rowKey, cells, uid: row.uid, keyed, requestBytes: requestBytes(written) };
}

function logForm(rows: readonly EncodedRow[], format: number): PreparedTransactions {
  const layouts: string[][] = [];
  const layoutIndexes = new Map<string, number>();
  const loggedOf = ({ rowKey, uid, cells }: PendingRow): LoggedRow => {
    const columns = Object.keys(cells);
    const names = columns.join();
    const layout = layoutIndexes.get(names) ?? layouts.push(columns) - 1;
    layoutIndexes.set(names, layout);
    return [rowKey, uid, layout, ...Object.values(cells)];
  };
  const transactions: LoggedTransaction[] = [];
  let bytes = 0;
  for (const row of rows) {
    const [partitionKey, keyed, members = []] = transactions.at(-1) ?? [];
    bytes += row.requestBytes;
    const hasRoom = members.length < MAX_TRANSACTION_ROWS && bytes <= MAX_TRANSACTION_BYTES;
    if (hasRoom && partitionKey === row.partitionKey && keyed === row.keyed) {
      for (const step of stepsOf(row)) members.push(loggedOf(step));
    } else {
      transactions.push([row.partitionKey, row.keyed, stepsOf(row).map(loggedOf)]);
      bytes = row.requestBytes;
    }
  }
  return { format, layouts, transactions };
}
