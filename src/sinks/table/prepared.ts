import { messageOf } from "../../errors.js";
import type { PreparingBatch, SinkRow } from "../../ports/sink.js";
import { MAX_TRANSACTION_ROWS, type Cell, type TableRow } from "../../ports/table-store.js";
import { checkLoggedFormat } from "../logged-format.js";
import { cellsOf } from "./cells.js";
import { OWN_COLUMNS } from "./column-names.js";
import { shortenKey } from "./key-text.js";
import { MAX_TRANSACTION_BYTES, problemWithRow, requestBytes } from "./limits.js";
import { stamped, versionCells, versionOf } from "./ownership.js";
import { keysOf, type KeyCallbacks } from "./row-keys.js";

const FORMAT = 1;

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
): PreparedTransactions | undefined {
  const stamp = versionCells(versionOf(batch));
  const latest = new Map<string, EncodedRow>();
  for (const row of rows) {
    try {
      const encoded = encodeRow(row, batch, callbacks, stamp);
      latest.set(addressOf(encoded), encoded);
    } catch (error) {
      batch.refuse(row, messageOf(error));
    }
  }
  if (latest.size === 0) return undefined;
  // In key order, a transaction's rows lie in a narrow range, which is cheap to read on a conflict.
  return logForm([...latest.keys()].sort().map((address) => latest.get(address) as EncodedRow));
}

export function transactionsOf(prepared: PreparedTransactions): Transaction[] {
  checkLoggedFormat(prepared.format, FORMAT, "a table sink");
  return prepared.transactions.map(([partitionKey, keyed, rows]) => ({
    keyed,
    rows: rows.map((row) => {
      const [rowKey, uid, layout] = row;
      const cells: Record<string, Cell> = {};
      prepared.layouts[layout]?.forEach((name, index) => (cells[name] = row[index + 3] as Cell));
      return { partitionKey, rowKey, uid, cells };
    }),
  }));
}

/** No key holds the separator, and it sorts before every character that one can hold. */
export function addressOf({ partitionKey, rowKey }: TableRow): string {
  return `${partitionKey}\0${rowKey}`;
}

function encodeRow<T>(
  row: SinkRow<T>,
  batch: PreparingBatch<T>,
  callbacks: KeyCallbacks<T>,
  stamp: TableRow["cells"],
): EncodedRow {
  const cells = cellsOf(row.value);
  const keys = keysOf(row, cells, batch, callbacks);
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

function logForm(rows: readonly EncodedRow[]): PreparedTransactions {
  const layouts: string[][] = [];
  const layoutIndexes = new Map<string, number>();
  const transactions: LoggedTransaction[] = [];
  let bytes = 0;
  for (const row of rows) {
    const columns = Object.keys(row.cells);
    const names = columns.join();
    const layout = layoutIndexes.get(names) ?? layouts.push(columns) - 1;
    layoutIndexes.set(names, layout);
    const logged: LoggedRow = [row.rowKey, row.uid, layout, ...Object.values(row.cells)];

    const [partitionKey, keyed, members = []] = transactions.at(-1) ?? [];
    bytes += row.requestBytes;
    const hasRoom = members.length < MAX_TRANSACTION_ROWS && bytes <= MAX_TRANSACTION_BYTES;
    if (hasRoom && partitionKey === row.partitionKey && keyed === row.keyed) {
      members.push(logged);
    } else {
      transactions.push([row.partitionKey, row.keyed, [logged]]);
      bytes = row.requestBytes;
    }
  }
  return { format: FORMAT, layouts, transactions };
}
