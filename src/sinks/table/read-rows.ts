import type { StoredRow, TableRow, TableStore } from "../../ports/table-store.js";
import { unlessAborted } from "../../async/abort.js";
import { finishParts } from "../../async/parts.js";

const CONCURRENT_READS = 8;
export const ROWS_PER_PAGE = 1000;

/** A page takes about as long as this many single reads. */
const ROWS_WORTH_A_PAGE = 5;

/**
 * Reads those of some rows that exist: rows of one partition key, in key order. Range queries serve
 * while each page passes enough of them, so a few rows spread over a huge table cause no scan.
 */
export class RowReading {
  readonly #store: TableStore;
  readonly #found: StoredRow[] = [];
  #unread: Set<TableRow>;
  #usesRanges: boolean;

  constructor(store: TableStore, wanted: readonly TableRow[], how: "by range" | "one by one") {
    this.#store = store;
    this.#unread = new Set(wanted);
    this.#usesRanges = how === "by range";
  }

  /** After a failure it can be called again, and then reads only the rest. */
  async finish(signal: AbortSignal | undefined): Promise<StoredRow[]> {
    while (this.#usesRanges && this.#unread.size >= ROWS_WORTH_A_PAGE) {
      const { found, beyond } = await readPage(this.#store, [...this.#unread], signal);
      this.#found.push(...found);
      this.#usesRanges = this.#unread.size - beyond.length >= ROWS_WORTH_A_PAGE;
      this.#unread = new Set(beyond);
    }
    await finishParts(this.#unread, CONCURRENT_READS, signal, async ({ partitionKey, rowKey }) => {
      const row = await unlessAborted(signal, () => this.#store.get(partitionKey, rowKey, signal));
      if (row) this.#found.push(row);
    });
    return this.#found;
  }
}

/** Gives the wanted rows that one page holds, and those that lie beyond it. */
export function readPage(
  store: TableStore,
  wanted: readonly TableRow[],
  signal: AbortSignal | undefined,
): Promise<{ found: StoredRow[]; beyond: readonly TableRow[] }> {
  const { partitionKey, rowKey: fromRowKey } = wanted[0] as TableRow;
  const range = { partitionKey, fromRowKey, throughRowKey: wanted.at(-1)?.rowKey };
  const rowKeys = new Set(wanted.map(({ rowKey }) => rowKey));
  return unlessAborted(signal, async () => {
    const found: StoredRow[] = [];
    let count = 0;
    for await (const row of store.query(range, signal)) {
      if (rowKeys.has(row.rowKey)) found.push(row);
      if (++count < ROWS_PER_PAGE) continue;
      return { found, beyond: wanted.filter(({ rowKey }) => rowKey > row.rowKey) };
    }
    return { found, beyond: [] };
  });
}
