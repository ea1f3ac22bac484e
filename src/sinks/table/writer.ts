import type { RefusedRow, WritingBatch } from "../../ports/sink.js";
import { MAX_TRANSACTION_ROWS, type TableStore } from "../../ports/table-store.js";
import { finishParts, Resumable } from "../../async/parts.js";
import { changeRule } from "./change-rule.js";
import { upsertRule, versionOf } from "./ownership.js";
import { addressOf, holdsChanges, type PreparedTransactions, transactionsOf } from "./prepared.js";
import { readPage, ROWS_PER_PAGE } from "./read-rows.js";
import { SightingCache } from "./sighting-cache.js";
import { TransactionWrite } from "./transaction-write.js";

const CONCURRENT_REQUESTS = 8;
const TRANSACTIONS_PER_PAGE = ROWS_PER_PAGE / MAX_TRANSACTION_ROWS;

interface Progress {
  readonly all: readonly TransactionWrite[];
  readonly pending: Set<TransactionWrite>;
  /** Transactions that another process may have written, in runs that one read can check. */
  readonly unchecked: Set<readonly TransactionWrite[]>;
}

/** Delivers logged transactions. Any of them may be repeated, late, or raced by another writer. */
export class TableWriter {
  readonly #store: TableStore;
  readonly #onCrowd: () => void;
  readonly #cache = new SightingCache();
  readonly #writes = new Resumable<Progress>();

  constructor(store: TableStore, onCrowd: () => void) {
    this.#store = store;
    this.#onCrowd = onCrowd;
  }

  write(prepared: PreparedTransactions, batch: WritingBatch): Promise<RefusedRow[]> {
    const begin = (): Progress => this.#begin(prepared, batch);
    return this.#writes.run(prepared, batch.signal, begin, (progress) =>
      this.#finish(progress, batch.signal),
    );
  }

  #begin(prepared: PreparedTransactions, batch: WritingBatch): Progress {
    const version = versionOf(batch);
    const rule = holdsChanges(prepared) ? changeRule(version, this.#onCrowd) : upsertRule(version);
    const all = transactionsOf(prepared).map(
      (transaction) => new TransactionWrite(this.#store, this.#cache, rule, transaction),
    );
    return { all, pending: new Set(all), unchecked: new Set(batch.isReplay ? runsOf(all) : []) };
  }

  async #finish(
    { all, pending, unchecked }: Progress,
    signal: AbortSignal | undefined,
  ): Promise<RefusedRow[]> {
    await finishParts(unchecked, CONCURRENT_REQUESTS, signal, async (run) => {
      const wanted = run.flatMap(({ rows }) => rows);
      const { found } = await readPage(this.#store, wanted, signal);
      const stored = new Map(found.map((row) => [addressOf(row), row]));
      for (const write of run) if (write.isSettledBy(stored)) pending.delete(write);
    });
    await finishParts(pending, CONCURRENT_REQUESTS, signal, (write) => write.finish(signal));
    return all.flatMap(({ refused }) => refused);
  }
}

/** Neighbours that fit one page. To check a transaction alone would cost as much as to send it. */
function runsOf(writes: readonly TransactionWrite[]): TransactionWrite[][] {
  const runs: TransactionWrite[][] = [];
  for (const write of writes) {
    const run = runs.at(-1);
    const isNeighbour = run?.[0]?.rows[0]?.partitionKey === write.rows[0]?.partitionKey;
    if (run && isNeighbour && run.length < TRANSACTIONS_PER_PAGE) run.push(write);
    else runs.push([write]);
  }
  return runs.filter((run) => run.length > 1);
}
