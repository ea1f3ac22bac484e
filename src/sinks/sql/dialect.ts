import type { WritingBatch } from "../../ports/sink.js";

/** Storable data. Undefined stands for the column's default. */
export type SqlValue = unknown;

/** The last batch that one shard wrote through one sink. */
export interface Marker {
  readonly generation: number;
  readonly batchId: number;
  /** As given to `keepRefusals`, if that batch had any. */
  readonly refusals: Uint8Array | undefined;
}

export interface KeyOwner {
  readonly generation: number;
  /** `<stage>/<partition>` */
  readonly shard: string;
}

export interface Statement {
  readonly columns: readonly string[];
  /** The columns to upsert by. With none, the rows are appended. */
  readonly key: readonly string[];
  readonly rows: readonly (readonly SqlValue[])[];
}

/** The fault lies in a statement's rows, and sending them again cannot help. */
export interface Rejection {
  readonly reason: string;
  /** The column that needed a value and got none, if that was the fault. */
  readonly emptyColumn: string | undefined;
}

/** One batch's transaction on one table. A method that throws has met an outage. */
export interface SqlTransaction {
  readonly columns: readonly string[];
  /** The most values in one statement. */
  readonly maxValues: number;
  /**
   * Locks the shard's marker until the transaction ends, and moves it to this batch if that is a
   * step forwards. Otherwise gives the marker that was in the way.
   */
  advanceMarker(): Promise<Marker | undefined>;
  keepRefusals(refusals: Uint8Array): Promise<void>;
  /**
   * Locks these distinct keys until the transaction ends, and takes those that nobody or an older
   * generation owns. Gives the owners of those that are then not this shard's.
   */
  claimKeys(keyHashes: readonly string[]): Promise<ReadonlyMap<string, KeyOwner>>;
  /** All or nothing. After a rejection the transaction goes on. */
  write(statement: Statement): Promise<Rejection | undefined>;
  /** Deletes the rows that have these values in the key's columns, in the same way. */
  delete(key: Statement["key"], rows: Statement["rows"]): Promise<Rejection | undefined>;
  /** What this generation last kept for those of these keys that have anything. Claim them first. */
  holdersOf(keyHashes: readonly string[]): Promise<ReadonlyMap<string, Uint8Array>>;
  /** Undefined removes what was kept for a key. */
  keepHolders(holders: ReadonlyMap<string, Uint8Array | undefined>): Promise<void>;
}

/** All that differs between database servers. */
export interface SqlDatabase {
  /**
   * Commits durably if `work` resolves. After a throw, the commit may or may not have happened.
   * The server must end a transaction whose client has stalled, since it holds the marker's lock.
   * The batch's signal ends the transaction too.
   */
  transact<Result>(
    batch: WritingBatch,
    hasChanges: boolean,
    work: (transaction: SqlTransaction) => Promise<Result>,
  ): Promise<Result>;
  close(): Promise<void>;
}
