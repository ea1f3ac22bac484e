import type { ClientBase } from "pg";
import type { BatchInfo } from "../../../ports/sink.js";
import type { KeyOwner, Marker, Rejection, SqlTransaction, Statement } from "../dialect.js";
import type { SqlSettings } from "../options.js";
import {
  describeTable,
  HOLDERS,
  MARKERS,
  OWNERS,
  createIfMissing,
  type TableFacts,
} from "./catalog.js";
import { rejectionOf } from "./errors.js";
import { deleteOf, insertOf, MAX_PARAMETERS, quoted } from "./statements.js";

const THIS_MARKER = "pipeline = $1 AND sink = $2 AND shard = $3";
const THESE_KEYS = "pipeline = $1 AND table_name = $2 AND key_hash = ANY($3)";

export class PostgresTransaction implements SqlTransaction {
  readonly maxValues = MAX_PARAMETERS;
  readonly #shard: string;
  readonly #markerKey: readonly string[];

  static async open(
    client: ClientBase,
    settings: SqlSettings,
    batch: BatchInfo,
    hasChanges: boolean,
  ): Promise<SqlTransaction> {
    const facts = await describeTable(client, settings);
    // These come before any row is locked, so that waiting to create one cannot be a deadlock.
    await createIfMissing(client, facts.schema, MARKERS);
    if (settings.key.length > 0) await createIfMissing(client, facts.schema, OWNERS);
    if (hasChanges) await createIfMissing(client, facts.schema, HOLDERS);
    return new PostgresTransaction(client, settings.table, facts, batch);
  }

  private constructor(
    private readonly client: ClientBase,
    private readonly table: string,
    private readonly facts: TableFacts,
    private readonly batch: BatchInfo,
  ) {
    this.#shard = `${batch.stage}/${batch.partition}`;
    this.#markerKey = [batch.pipeline, batch.sink, this.#shard];
  }

  get columns(): readonly string[] {
    return this.facts.columns;
  }

  /** ON CONFLICT waits for a rival's transaction, and locks the row even if it changes nothing. */
  async advanceMarker(): Promise<Marker | undefined> {
    const markers = this.#inSchema(MARKERS);
    const moved = await this.client.query(
      `INSERT INTO ${markers} AS marker (pipeline, sink, shard, generation, batch_id)
        VALUES ($1, $2, $3, $4, $5)
        ON CONFLICT (pipeline, sink, shard) DO UPDATE
        SET generation = excluded.generation, batch_id = excluded.batch_id, refusals = NULL
        WHERE (marker.generation, marker.batch_id) < (excluded.generation, excluded.batch_id)`,
      [...this.#markerKey, this.batch.generation, this.batch.batchId],
    );
    if (moved.rowCount === 1) return undefined;
    type Row = { generation: string; batch_id: string; refusals: Buffer | null };
    const { rows } = await this.client.query<Row>(
      `SELECT generation, batch_id, refusals FROM ${markers} WHERE ${THIS_MARKER}`,
      [...this.#markerKey],
    );
    const { generation, batch_id: batchId, refusals } = rows[0] as Row;
    return {
      generation: Number(generation),
      batchId: Number(batchId),
      refusals: refusals ?? undefined,
    };
  }

  async keepRefusals(refusals: Uint8Array): Promise<void> {
    await this.client.query(
      `UPDATE ${this.#inSchema(MARKERS)} SET refusals = $4 WHERE ${THIS_MARKER}`,
      [...this.#markerKey, refusals],
    );
  }

  async claimKeys(keyHashes: readonly string[]): Promise<ReadonlyMap<string, KeyOwner>> {
    const owners = this.#inSchema(OWNERS);
    const values = [this.batch.pipeline, this.table, keyHashes, this.batch.generation, this.#shard];
    // Every writer locks in the same order, so two that want the same keys cannot deadlock.
    await this.client.query(
      `INSERT INTO ${owners} AS claim (pipeline, table_name, key_hash, generation, shard)
        SELECT $1, $2, key_hash, $4, $5 FROM unnest($3::text[]) AS key_hash ORDER BY key_hash
        ON CONFLICT (pipeline, table_name, key_hash) DO UPDATE
        SET generation = excluded.generation, shard = excluded.shard
        WHERE claim.generation < excluded.generation`,
      values,
    );
    const { rows } = await this.client.query<{ hash: string; generation: string; shard: string }>(
      `SELECT key_hash AS hash, generation, shard FROM ${owners}
        WHERE ${THESE_KEYS} AND (generation <> $4 OR shard <> $5)`,
      values,
    );
    return new Map(
      rows.map(({ hash, generation, shard }) => [hash, { generation: Number(generation), shard }]),
    );
  }

  async holdersOf(keyHashes: readonly string[]): Promise<ReadonlyMap<string, Uint8Array>> {
    const { rows } = await this.client.query<{ hash: string; holders: Buffer }>(
      `SELECT key_hash AS hash, holders FROM ${this.#inSchema(HOLDERS)}
        WHERE ${THESE_KEYS} AND generation = $4`,
      [this.batch.pipeline, this.table, keyHashes, this.batch.generation],
    );
    return new Map(rows.map(({ hash, holders }) => [hash, holders]));
  }

  async keepHolders(holders: ReadonlyMap<string, Uint8Array | undefined>): Promise<void> {
    const table = this.#inSchema(HOLDERS);
    const { pipeline, generation } = this.batch;
    const gone = [...holders.keys()].filter((hash) => !holders.get(hash));
    const held = [...holders.keys()].filter((hash) => holders.get(hash));
    if (gone.length > 0) {
      const values = [pipeline, this.table, gone];
      await this.client.query(`DELETE FROM ${table} WHERE ${THESE_KEYS}`, values);
    }
    await this.client.query(
      `INSERT INTO ${table} (pipeline, table_name, generation, key_hash, holders)
        SELECT $1, $2, $3, * FROM unnest($4::text[], $5::bytea[])
        ON CONFLICT (pipeline, table_name, key_hash) DO UPDATE
        SET generation = excluded.generation, holders = excluded.holders`,
      [pipeline, this.table, generation, held, held.map((hash) => holders.get(hash))],
    );
  }

  write(statement: Statement): Promise<Rejection | undefined> {
    const table = this.#inSchema(this.table);
    return this.#attempt(...insertOf(table, statement, this.facts.arrayColumns));
  }

  delete(key: Statement["key"], rows: Statement["rows"]): Promise<Rejection | undefined> {
    return this.#attempt(...deleteOf(this.#inSchema(this.table), { key, rows }, this.facts));
  }

  async #attempt(text: string, values: (string | null)[]): Promise<Rejection | undefined> {
    await this.client.query("SAVEPOINT attempt");
    try {
      await this.client.query(text, values);
    } catch (error) {
      const rejection = rejectionOf(error);
      if (rejection === undefined) throw error;
      await this.client.query("ROLLBACK TO attempt; RELEASE attempt");
      return rejection;
    }
    await this.client.query("RELEASE attempt");
    return undefined;
  }

  #inSchema(table: string): string {
    return quoted(this.facts.schema, table);
  }
}
