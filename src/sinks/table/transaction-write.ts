import { OnceflowError } from "../../errors.js";
import type { RefusedRow } from "../../ports/sink.js";
import type { StoredRow, TableStore, TableWrite } from "../../ports/table-store.js";
import { unlessAborted } from "../../async/abort.js";
import { valueOf } from "./cells.js";
import { judge, sightingOf, stamped, versionCells } from "./ownership.js";
import type { Sighting, Version } from "./ownership.js";
import { addressOf, type PendingRow, type Transaction } from "./prepared.js";
import { RowReading } from "./read-rows.js";
import type { SightingCache } from "./sighting-cache.js";

/** Each conflict means that another writer got further, so a long run of them is an outage. */
const MAX_CONFLICTS = 10;

/** Rows that go in one request. */
interface Group {
  rows: readonly PendingRow[];
  conflicts: number;
  /** What the table holds in the rows' places, by address. */
  seen?: ReadonlyMap<string, Sighting>;
  /** Under way since the last conflict. */
  reading?: RowReading | undefined;
}

/**
 * One logged transaction on its way to the table. Conflicts and refusals can turn it into hundreds
 * of requests, so it notes the outcome of each and can go on from any failure.
 */
export class TransactionWrite {
  readonly refused: RefusedRow[] = [];
  readonly rows: readonly PendingRow[];
  readonly #isKeyed: boolean;
  readonly #groups: Group[];

  constructor(
    private readonly store: TableStore,
    private readonly cache: SightingCache,
    private readonly version: Version,
    { keyed, rows }: Transaction,
  ) {
    this.rows = rows;
    this.#isKeyed = keyed;
    this.#groups = [{ rows, conflicts: 0 }];
  }

  /** Whether rows that were just read leave nothing to write. An event's key implies its content. */
  isSettledBy(stored: ReadonlyMap<string, StoredRow>): boolean {
    const found = this.rows.flatMap((row) => stored.get(addressOf(row)) ?? []);
    const isOutdated = (sighting: Sighting): boolean =>
      judge(this.version, sighting.version) !== "keep";
    if (this.#isKeyed && [...this.#remember(found).values()].some(isOutdated)) return false;
    return found.length === this.rows.length;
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
      else if (this.#isKeyed) this.#noteWritten(group.rows, outcome.etags);
    }
  }

  /**
   * Every write is conditional on the very row that was judged, so no delay can make it a step
   * back. A row that we have not seen is taken to be new, which costs no read when that is so.
   */
  #conditionalWrites(group: Group): TableWrite[] {
    const seen = (group.seen ??= this.#recall(group.rows));
    group.rows = group.rows.filter((row) => {
      const sighting = seen.get(addressOf(row));
      const verdict = sighting ? judge(this.version, sighting.version) : "replace";
      if (typeof verdict === "object") this.#refuse(row, verdict);
      return verdict === "replace";
    });
    const stamp = versionCells(this.version);
    return group.rows.map(({ partitionKey, rowKey, cells }) => {
      const row = { partitionKey, rowKey, cells: stamped(cells, stamp) };
      const etag = seen.get(addressOf(row))?.etag;
      return etag === undefined ? { kind: "create", row } : { kind: "replace", row, etag };
    });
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
      return this.#refuse(rows[0] as PendingRow, why);
    }
    const isSuspect = (i: number): boolean =>
      index === undefined ? 2 * i < rows.length : i === index;
    this.#groups.unshift(
      { rows: rows.filter((_, i) => isSuspect(i)), conflicts: 0 },
      { rows: rows.filter((_, i) => !isSuspect(i)), conflicts: 0 },
    );
  }

  #refuse(row: PendingRow, why: Pick<RefusedRow, "code" | "reason">): void {
    this.refused.push({ uid: row.uid, ...why, value: valueOf(row.cells) });
  }

  #noteWritten(rows: readonly PendingRow[], etags: readonly string[]): void {
    rows.forEach((row, index) => {
      this.cache.set(addressOf(row), { etag: etags[index] as string, version: this.version });
    });
  }

  #remember(stored: readonly StoredRow[]): Map<string, Sighting> {
    const seen = new Map(stored.map((row) => [addressOf(row), sightingOf(row)]));
    for (const [address, sighting] of seen) this.cache.set(address, sighting);
    return seen;
  }

  /** A row is never refused from memory, since someone may have deleted the one in its way. */
  #recall(rows: readonly PendingRow[]): Map<string, Sighting> {
    const seen = new Map<string, Sighting>();
    for (const address of rows.map(addressOf)) {
      const sighting = this.cache.get(address);
      if (sighting && typeof judge(this.version, sighting.version) === "string") {
        seen.set(address, sighting);
      }
    }
    return seen;
  }
}

function contended(): OnceflowError {
  return new OnceflowError(
    "SINK_FAILED",
    "a table's rows kept changing while they were being written. Stop whatever else writes them.",
  );
}
