import { OnceflowError } from "../../errors.js";
import type { RefusedRow, WritingBatch } from "../../ports/sink.js";
import type { TableStore, TableWrite, TransactionOutcome } from "../../ports/table-store.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { valueOf } from "./cells.js";
import { judge, sightingOf, stamped, versionCells, versionOf } from "./ownership.js";
import type { Sighting, Version } from "./ownership.js";
import { addressOf, transactionsOf } from "./prepared.js";
import type { PendingRow, PreparedTransactions } from "./prepared.js";
import { readEach, readRows } from "./read-rows.js";
import { SightingCache } from "./sighting-cache.js";

const CONCURRENT_TRANSACTIONS = 8;

/** Each conflict means that another writer got further, so a long run of them is an outage. */
const MAX_CONFLICTS = 10;

type Refused = Extract<TransactionOutcome, { kind: "refused" }>;
type WriteRows = (rows: readonly PendingRow[]) => Promise<RefusedRow[]>;

/** Delivers logged transactions. Any of them may be repeated, late, or raced by another writer. */
export class TableWriter {
  readonly #store: TableStore;
  readonly #cache = new SightingCache();

  constructor(store: TableStore) {
    this.#store = store;
  }

  async write(prepared: PreparedTransactions, batch: WritingBatch): Promise<RefusedRow[]> {
    const version = versionOf(batch);
    const refused = await mapConcurrently(
      transactionsOf(prepared),
      CONCURRENT_TRANSACTIONS,
      ({ keyed, rows }) => (keyed ? this.#writeKeyed(rows, version) : this.#upsert(rows)),
    );
    return refused.flat();
  }

  async #upsert(rows: readonly PendingRow[]): Promise<RefusedRow[]> {
    const outcome = await this.#store.transact(rows.map((row) => ({ kind: "upsert", row })));
    if (outcome.kind === "written") return [];
    if (outcome.kind === "conflict") throw contended();
    return isolate(rows, outcome, (part) => this.#upsert(part));
  }

  /**
   * Every write is conditional on the very row that was judged, so no delay can make it a step
   * back. A conflict with our own repeated request ends like any other: we read, and keep the row.
   */
  async #writeKeyed(rows: readonly PendingRow[], version: Version): Promise<RefusedRow[]> {
    const refused: RefusedRow[] = [];
    let seen = this.#recall(rows, version);
    for (let conflicts = 0; conflicts < MAX_CONFLICTS; conflicts++) {
      rows = rows.filter((row) => {
        const sighting = seen.get(addressOf(row));
        const verdict = sighting ? judge(version, sighting.version) : "replace";
        if (typeof verdict === "object") refused.push(refusedRow(row, verdict));
        return verdict === "replace";
      });
      if (rows.length === 0) return refused;

      const outcome = await this.#store.transact(conditionalWrites(rows, seen, version));
      if (outcome.kind === "written") {
        rows.forEach((row, index) => {
          this.#cache.set(addressOf(row), { etag: outcome.etags[index] as string, version });
        });
        return refused;
      }
      if (outcome.kind === "refused") {
        const more = await isolate(rows, outcome, (part) => this.#writeKeyed(part, version));
        return [...refused, ...more];
      }
      // A range relies on the service sorting keys as we do. Single reads rely on nothing.
      const stored = await (conflicts < 2 ? readRows : readEach)(this.#store, rows);
      seen = new Map(stored.map((row) => [addressOf(row), sightingOf(row)]));
      for (const [address, sighting] of seen) this.#cache.set(address, sighting);
    }
    throw contended();
  }

  /** A row is never refused from memory, since someone may have deleted the one in its way. */
  #recall(rows: readonly PendingRow[], version: Version): Map<string, Sighting> {
    const seen = new Map<string, Sighting>();
    for (const address of rows.map(addressOf)) {
      const sighting = this.#cache.get(address);
      if (sighting && typeof judge(version, sighting.version) === "string") {
        seen.set(address, sighting);
      }
    }
    return seen;
  }
}

/** A row that we have not seen is taken to be new, which costs no read when that is so. */
function conditionalWrites(
  rows: readonly PendingRow[],
  seen: ReadonlyMap<string, Sighting>,
  version: Version,
): TableWrite[] {
  const stamp = versionCells(version);
  return rows.map(({ partitionKey, rowKey, cells }) => {
    const row = { partitionKey, rowKey, cells: stamped(cells, stamp) };
    const etag = seen.get(addressOf(row))?.etag;
    return etag === undefined ? { kind: "create", row } : { kind: "replace", row, etag };
  });
}

/** A row is given up only when refused on its own: the service may blame one for a whole request. */
async function isolate(
  rows: readonly PendingRow[],
  { index, reason }: Refused,
  write: WriteRows,
): Promise<RefusedRow[]> {
  if (rows.length === 1) {
    const why = { code: "ROW_REFUSED", reason: `the table refused the row: ${reason}` } as const;
    return rows.map((row) => refusedRow(row, why));
  }
  const isSuspect = (i: number): boolean =>
    index === undefined ? 2 * i < rows.length : i === index;
  const suspects = await write(rows.filter((_, i) => isSuspect(i)));
  return [...suspects, ...(await write(rows.filter((_, i) => !isSuspect(i))))];
}

function refusedRow(row: PendingRow, why: Pick<RefusedRow, "code" | "reason">): RefusedRow {
  return { uid: row.uid, ...why, value: valueOf(row.cells) };
}

function contended(): OnceflowError {
  return new OnceflowError(
    "SINK_FAILED",
    "a table's rows kept changing while they were being written. Stop whatever else writes them.",
  );
}
