import { invariant } from "../errors.js";
import {
  MAX_TRANSACTION_ROWS,
  type Cell,
  type RowRange,
  type StoredRow,
  type TableRow,
  type TableStore,
  type TableWrite,
  type TransactionOutcome,
} from "../ports/table-store.js";
import { MAX_TRANSACTION_BYTES, problemWithRow, requestBytes } from "../sinks/table/limits.js";

/** A table in memory. It refuses what the Table service refuses, even where Azurite does not. */
export class MemoryTableStore implements TableStore {
  readonly #partitions = new Map<string, Map<string, StoredRow>>();
  #writeCount = 0;

  get(partitionKey: string, rowKey: string, signal?: AbortSignal): Promise<StoredRow | undefined> {
    if (signal?.aborted) return Promise.reject(signal.reason as Error);
    const row = this.#partitions.get(partitionKey)?.get(rowKey);
    return Promise.resolve(row && copyOf(row, row.etag));
  }

  async *query(range?: RowRange, signal?: AbortSignal): AsyncIterable<StoredRow> {
    signal?.throwIfAborted();
    const { fromRowKey = "", throughRowKey } = range ?? {};
    for (const partitionKey of range ? [range.partitionKey] : [...this.#partitions.keys()].sort()) {
      const rowKeys = [...(this.#partitions.get(partitionKey)?.keys() ?? [])].filter(
        (key) => key >= fromRowKey && key <= (throughRowKey ?? key),
      );
      for (const rowKey of rowKeys.sort()) {
        yield (await this.get(partitionKey, rowKey, signal)) as StoredRow;
      }
    }
  }

  transact(writes: readonly TableWrite[], signal?: AbortSignal): Promise<TransactionOutcome> {
    if (signal?.aborted) return Promise.reject(signal.reason as Error);
    return new Promise((resolve) => resolve(refusalOf(writes) ?? this.#apply(writes)));
  }

  #apply(writes: readonly TableWrite[]): TransactionOutcome {
    const partitionKey = writes[0]?.row.partitionKey;
    invariant(
      partitionKey !== undefined && writes.every(({ row }) => row.partitionKey === partitionKey),
      "a transaction has rows of exactly one partition key",
    );
    const rows = this.#partitions.get(partitionKey) ?? new Map<string, StoredRow>();
    for (const write of writes) {
      const expected = write.kind === "replace" ? write.etag : undefined;
      if (write.kind !== "upsert" && rows.get(write.row.rowKey)?.etag !== expected) {
        return { kind: "conflict" };
      }
    }
    this.#partitions.set(partitionKey, rows);
    const etags = writes.map(({ row }) => {
      const etag = `W/"${++this.#writeCount}"`;
      rows.set(row.rowKey, copyOf(row, etag));
      return etag;
    });
    return { kind: "written", etags };
  }
}

function refusalOf(writes: readonly TableWrite[]): TransactionOutcome | undefined {
  const refused = (reason: string, index?: number) => ({ kind: "refused", index, reason }) as const;
  if (writes.length > MAX_TRANSACTION_ROWS) {
    return refused(`a transaction takes at most ${MAX_TRANSACTION_ROWS} rows`);
  }
  const rowKeys = new Set<string>();
  let bytes = 0;
  for (const [index, { row }] of writes.entries()) {
    const problem = rowKeys.has(row.rowKey) ? "a row appears twice" : problemWithRow(row);
    if (problem) return refused(problem, index);
    rowKeys.add(row.rowKey);
    bytes += requestBytes(row);
  }
  return bytes > MAX_TRANSACTION_BYTES ? refused("a transaction takes at most 4 MiB") : undefined;
}

function copyOf({ partitionKey, rowKey, cells }: TableRow, etag: string): StoredRow {
  const copies = { ...cells };
  for (const name in copies) copies[name] = copyCell(copies[name] as Cell);
  return { partitionKey, rowKey, cells: copies, etag };
}

function copyCell(cell: Cell): Cell {
  if (cell instanceof Date) return new Date(cell);
  if (cell instanceof Uint8Array) return new Uint8Array(cell);
  // The service drops the sign of zero.
  return cell === 0 ? 0 : cell;
}
