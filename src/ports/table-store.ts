export const MAX_TRANSACTION_ROWS = 100;

/** A `number` is stored as Double and a `bigint` as Int64, so a column keeps one type. */
export type Cell = string | number | bigint | boolean | Date | Uint8Array;

export interface TableRow {
  readonly partitionKey: string;
  readonly rowKey: string;
  readonly cells: Readonly<Record<string, Cell>>;
}

export interface StoredRow extends TableRow {
  readonly etag: string;
}

/** Each kind replaces the whole row; none merges. */
export type TableWrite =
  | { readonly kind: "upsert"; readonly row: TableRow }
  | { readonly kind: "create"; readonly row: TableRow }
  | { readonly kind: "replace"; readonly row: TableRow; readonly etag: string };

export type TransactionOutcome =
  /** The new ETags, in the order of the writes. */
  | { readonly kind: "written"; readonly etags: readonly string[] }
  /** A create met a row, or a replace met another ETag or no row. Nothing was written. */
  | { readonly kind: "conflict" }
  /** The service will never take the write at `index`, if it said which. Nothing was written. */
  | { readonly kind: "refused"; readonly index: number | undefined; readonly reason: string };

export interface RowRange {
  readonly partitionKey: string;
  /** Both ends are inclusive. */
  readonly fromRowKey?: string;
  readonly throughRowKey?: string;
}

/**
 * One table. A call that throws may have taken effect, or may yet do so. Once its `signal` is
 * aborted, a call sends nothing more and throws the signal's reason.
 */
export interface TableStore {
  get(partitionKey: string, rowKey: string, signal?: AbortSignal): Promise<StoredRow | undefined>;
  /** In key order. A table that does not exist has no rows. */
  query(range?: RowRange, signal?: AbortSignal): AsyncIterable<StoredRow>;
  /** All or nothing: 1 to 100 distinct rows of one partition key. Creates the table if need be. */
  transact(writes: readonly TableWrite[], signal?: AbortSignal): Promise<TransactionOutcome>;
}
