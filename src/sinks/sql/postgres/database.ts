import type { Pool, PoolClient } from "pg";
import { OnceflowError } from "../../../errors.js";
import type { SinkContext, WritingBatch } from "../../../ports/sink.js";
import { onAbort } from "../../../async/abort.js";
import type { SqlDatabase, SqlTransaction } from "../dialect.js";
import type { SqlSettings } from "../options.js";
import { badUrl, outageOf } from "./errors.js";
import { PostgresTransaction } from "./transaction.js";

/** The client waits longer than the server, whose own error says more. */
const CLIENT_GRACE_MS = 5000;
const TIMEOUTS_PER_TRANSACTION = 10;
const HANG_UP_CHECK_MS = 1000;

const ignore = (): void => undefined;

export class PostgresDatabase implements SqlDatabase {
  readonly #settings: SqlSettings;
  readonly #context: SinkContext;
  #pool: Pool | undefined;

  constructor(settings: SqlSettings, context: SinkContext) {
    this.#settings = settings;
    this.#context = context;
  }

  async transact<Result>(
    batch: WritingBatch,
    hasChanges: boolean,
    work: (transaction: SqlTransaction) => Promise<Result>,
  ): Promise<Result> {
    const { signal } = batch;
    let held: PoolClient | undefined;
    const release = (how: "to reuse" | "hanging up"): void => {
      held?.release(how === "hanging up");
      held = undefined;
    };
    const stopListening = onAbort(signal, () => release("hanging up"));
    try {
      signal?.throwIfAborted();
      const client = (held = await this.#connect());
      signal?.throwIfAborted();
      await client.query(beginning(this.#settings.timeoutMs));
      const transaction = await PostgresTransaction.open(client, this.#settings, batch, hasChanges);
      const result = await work(transaction);
      await client.query("COMMIT");
      release("to reuse");
      return result;
    } catch (error) {
      // Nobody knows what state the connection is in. Closing it rolls back whatever is open.
      release("hanging up");
      throw signal?.aborted ? signal.reason : outageOf(error, this.#settings);
    } finally {
      stopListening();
    }
  }

  async close(): Promise<void> {
    const pool = this.#pool;
    this.#pool = undefined;
    await pool?.end();
  }

  async #connect(): Promise<PoolClient> {
    const { default: pg } = await import("pg").catch((cause: unknown) => {
      const message = "sqlSink needs a package. Run `npm install pg`.";
      throw new OnceflowError("MISSING_DEPENDENCY", message, { cause });
    });
    if (this.#pool) return this.#pool.connect();

    const { connection, timeoutMs, maxConnections } = this.#settings;
    const url = this.#context.setting(connection)?.trim() ?? "";
    // The driver makes what it can of other text, and would then connect to some default server.
    if (!/^postgres(?:ql)?:\/\/./i.test(url)) throw badUrl(connection);
    this.#pool = new pg.Pool({
      connectionString: url,
      fallback_application_name: "onceflow",
      max: maxConnections,
      connectionTimeoutMillis: timeoutMs,
      query_timeout: timeoutMs + CLIENT_GRACE_MS,
      allowExitOnIdle: true,
    });
    // Unheard, a connection that breaks between queries ends the process. The next query reports it.
    this.#pool.on("error", ignore).on("connect", (client) => client.on("error", ignore));
    return this.#pool.connect();
  }
}

/** Every setting is local to the transaction, so a pooler such as PgBouncer can sit in between. */
function beginning(timeoutMs: number): string {
  const limitMs = Math.ceil(timeoutMs);
  return [
    // A writer that waited for the marker's lock must then see what the holder committed.
    "BEGIN ISOLATION LEVEL READ COMMITTED",
    `SET LOCAL statement_timeout = ${limitMs}`,
    `SET LOCAL idle_in_transaction_session_timeout = ${limitMs}`,
    // Neither of those ends a client that stalls halfway through sending a statement. This does,
    // from version 17 on. Before that, the probes at least find a machine that has gone.
    `SELECT set_config('transaction_timeout', '${limitMs * TIMEOUTS_PER_TRANSACTION}', true)
      WHERE current_setting('transaction_timeout', true) IS NOT NULL`,
    `SET LOCAL tcp_keepalives_idle = ${Math.ceil(limitMs / 1000)}`,
    // Otherwise a statement whose client has hung up runs to its end, and keeps its locks. The
    // setting came with version 14, and a server on Windows refuses it.
    `SELECT set_config('client_connection_check_interval', '${HANG_UP_CHECK_MS}', true)
      WHERE current_setting('client_connection_check_interval', true) = '0'
      AND version() ILIKE '%linux%'`,
    // The batch is never sent again once we return, so the commit must survive the server's crash.
    `SELECT set_config('synchronous_commit', 'on', true)
      WHERE current_setting('synchronous_commit') = 'off'`,
    // A deferred constraint would fail the commit, where no row can be blamed.
    "SET CONSTRAINTS ALL IMMEDIATE",
  ].join(";");
}
