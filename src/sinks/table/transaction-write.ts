import { OnceflowError } from "../../errors.js";
import type { RefusedRow } from "../../ports/sink.js";
import type { StoredRow, TableStore, TableWrite } from "../../ports/table-store.js";
import { unlessAborted } from "../../async/abort.js";
import { type Decision, refusalOf, type Rule, type Sighting, sightingOf } from "./ownership.js";
import { addressOf, type PendingRow, stepsOf, type Transaction } from "./prepared.js";
import { RowReading } from "./read-rows.js";
import type { SightingCache } from "./sighting-cache.js";

/** Each conflict means that another writer got further, so a long run of them is an outage. */
const MAX_CONFLICTS = 10;

/** Rows that go in one request. */
interface Group {
  rows: readonly PendingRow[];
  conflicts: number;
  /** What was last read in the rows' places, by address. */
  seen?: ReadonlyMap<string, Sighting>;
  /** Under way since the last conflict. */
  reading?: RowReading | undefined;
}

/**
 * One logged transaction on its way to the table. Conflicts and refusals can turn it into hundreds
 * of requests, so it notes the outcome of each and can go on from any failure.
 */
export class TransactionWrite {
  readonly rows: readonly PendingRow[];
  readonly #isKeyed: boolean;
  readonly #groups: Group[];
  /** By the latest decision about each row. */
  readonly #refused = new Map<PendingRow, readonly RefusedRow[]>();

  constructor(
    private readonly store: TableStore,
    private readonly cache: SightingCache,
    private readonly rule: Rule,
    { keyed, rows }: Transaction,
  ) {
    this.rows = rows;
    this.#isKeyed = keyed;
    this.#groups = [{ rows, conflicts: 0 }];
  }

  get refused(): RefusedRow[] {
    return [...this.#refused.values()].flat();
  }

  /** Whether rows that were just read leave nothing to write. An event's key implies its content. */
  isSettledBy(stored: ReadonlyMap<string, StoredRow>): boolean {
    const found = this.rows.flatMap((row) => stored.get(addressOf(row)) ?? []);
    const seen = this.#isKeyed ? this.#remember(found) : undefined;
    const isSettled = (row: PendingRow): boolean => {
      const decision = this.rule(row, seen?.get(addressOf(row)));
      return decision !== undefined && !decision.cells && !decision.refused?.length;
    };
    return found.length === this.rows.length && (!seen || this.rows.every(isSettled));
  }

  async finish(signal: AbortSignal | undefined): Promise<void> {
    for (let group; (group = this.#groups[0]);) {
      if (group.reading) group.seen = this.#remember(await group.reading.finish(signal));
      group.reading = undefined;
      const writes = this.#isKeyed
        ? this.#conditionalWrites(group)
        : group.rows.map((row) => ({ kind: "upsert", row }) as const);
      if (writes.length === 0) {
        this.#groups.shift();
        continue;
      }
      const outcome = await unlessAborted(signal, () => this.store.transact(writes, signal));
      if (outcome.kind === "conflict") {
        this.#meetConflict(group);
        continue;
      }
      this.#groups.shift();
      if (outcome.kind === "refused") this.#isolate(group.rows, outcome.index, outcome.reason);
      else if (this.#isKeyed) this.#noteWritten(writes, outcome.etags);
    }
  }

  /**
   * Every write is conditional on the very row that was judged, so no delay can make it a step
   * back. A row that we have not seen is taken to be new, which costs no read when that is so.
   */
  #conditionalWrites(group: Group): TableWrite[] {
    const writes: TableWrite[] = [];
    group.rows = group.rows.filter((pending) => {
      const { etag, cells, refused } = this.#decide(pending, group.seen);
      if (refused?.length) this.#refused.set(pending, refused);
      else this.#refused.delete(pending);
      if (!cells) return false;
      const row = { partitionKey: pending.partitionKey, rowKey: pending.rowKey, cells };
      writes.push(etag === undefined ? { kind: "create", row } : { kind: "replace", row, etag });
      return true;
    });
    return writes;
  }

  #decide(row: PendingRow, seen: Group["seen"]): Decision & { etag?: string | undefined } {
    const sighting = (seen ?? this.cache).get(addressOf(row));
    const decision = this.rule(row, sighting);
    // A row is never refused from memory, since someone may have deleted the one in its way.
    if (decision && (seen || !decision.refused?.length)) {
      return { etag: sighting?.etag, ...decision };
    }
    // If the row is still there, this meets a conflict, and it is read.
    return this.rule(row, undefined) as Decision;
  }

  /** A conflict with our own repeated request ends like any other: we read, and keep the row. */
  #meetConflict(group: Group): void {
    if (!this.#isKeyed) throw contended();
    // A range relies on the service sorting keys as we do. Single reads rely on nothing.
    const how = group.conflicts < 2 ? "by range" : "one by one";
    group.reading = new RowReading(this.store, group.rows, how);
    if (++group.conflicts % MAX_CONFLICTS === 0) throw contended();
  }

  /** A row is given up only when refused on its own: the service may blame one for a whole request. */
  #isolate(rows: readonly PendingRow[], index: number | undefined, reason: string): void {
    if (rows.length === 1) {
      const why = { code: "ROW_REFUSED", reason: `the table refused the row: ${reason}` } as const;
      const row = rows[0] as PendingRow;
      return void this.#refused.set(
        row,
        stepsOf(row).map((step) => refusalOf(step, why)),
      );
    }
    const isSuspect = (i: number): boolean =>
      index === undefined ? 2 * i < rows.length : i === index;
    this.#groups.unshift(
      { rows: rows.filter((_, i) => isSuspect(i)), conflicts: 0 },
      { rows: rows.filter((_, i) => !isSuspect(i)), conflicts: 0 },
    );
  }

  #noteWritten(writes: readonly TableWrite[], etags: readonly string[]): void {
    writes.forEach(({ row }, index) => {
      const { partitionKey, rowKey, cells } = row;
      const etag = etags[index] as string;
      this.cache.set(addressOf(row), sightingOf({ partitionKey, rowKey, cells, etag }));
    });
  }

  #remember(stored: readonly StoredRow[]): Map<string, Sighting> {
    const seen = new Map(stored.map((row) => [addressOf(row), sightingOf(row)]));
    for (const [address, sighting] of seen) this.cache.set(address, sighting);
    return seen;
  }
}

function contended(): OnceflowError {
  return new OnceflowError(
    "SINK_FAILED",
    "a table's rows kept changing while they were being written. Stop whatever else writes them.",
  );
}
