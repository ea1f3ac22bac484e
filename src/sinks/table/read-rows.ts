import type { StoredRow, TableRow, TableStore } from "../../ports/table-store.js";
import { mapConcurrently } from "../../async/concurrency.js";

const CONCURRENT_READS = 8;
const ROWS_PER_PAGE = 1000;

/** A page takes about as long as this many single reads. */
const ROWS_WORTH_A_PAGE = 5;

/**
 * Reads those of `wanted` that exist: rows of one partition key, in key order. Range queries serve
 * while each page passes enough of them, so a few rows spread over a huge table cause no scan.
 */
export async function readRows(
  store: TableStore,
  wanted: readonly TableRow[],
): Promise<StoredRow[]> {
  const found: StoredRow[] = [];
  let rest = wanted;
  for (let passed = Infinity; Math.min(passed, rest.length) >= ROWS_WORTH_A_PAGE;) {
    const unread = await readPage(store, rest, found);
    passed = rest.length - unread.length;
    rest = unread;
  }
  return [...found, ...(await readEach(store, rest))];
}

export async function readEach(
  store: TableStore,
  wanted: readonly TableRow[],
): Promise<StoredRow[]> {
  const rows = await mapConcurrently(wanted, CONCURRENT_READS, ({ partitionKey, rowKey }) =>
    store.get(partitionKey, rowKey),
  );
  return rows.filter((row) => row !== undefined);
}

/** Adds to `found`, and gives the wanted rows that lie beyond the page. */
async function readPage(
  store: TableStore,
  wanted: readonly TableRow[],
  found: StoredRow[],
): Promise<readonly TableRow[]> {
  const { partitionKey, rowKey: fromRowKey } = wanted[0] as TableRow;
  const range = { partitionKey, fromRowKey, throughRowKey: wanted.at(-1)?.rowKey };
  const rowKeys = new Set(wanted.map(({ rowKey }) => rowKey));
  let count = 0;
  for await (const row of store.query(range)) {
    if (rowKeys.has(row.rowKey)) found.push(row);
    if (++count === ROWS_PER_PAGE) return wanted.filter(({ rowKey }) => rowKey > row.rowKey);
  }
  return [];
}
