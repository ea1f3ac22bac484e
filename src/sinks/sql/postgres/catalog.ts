import type { ClientBase } from "pg";
import { OnceflowError } from "../../../errors.js";
import type { SqlSettings } from "../options.js";
import { quoted } from "./statements.js";

export const MARKERS = "onceflow_batches";
export const OWNERS = "onceflow_keys";
export const HOLDERS = "onceflow_holders";

/** Users may create these themselves from docs/sinks.md, and every later release must read them. */
const OWN_TABLES = {
  [MARKERS]: `pipeline text, sink text, shard text, generation bigint NOT NULL,
    batch_id bigint NOT NULL, refusals bytea, PRIMARY KEY (pipeline, sink, shard)`,
  [OWNERS]: `pipeline text, table_name text, key_hash text, generation bigint NOT NULL,
    shard text NOT NULL, PRIMARY KEY (pipeline, table_name, key_hash)`,
  [HOLDERS]: `pipeline text, table_name text, key_hash text, generation bigint NOT NULL,
    holders bytea NOT NULL, PRIMARY KEY (pipeline, table_name, key_hash)`,
};

/** "onceflow" in ASCII. */
const CREATION_LOCK = 0x6f6e6365666c6f77n;

export interface TableFacts {
  readonly schema: string;
  readonly columns: readonly string[];
  readonly arrayColumns: ReadonlySet<string>;
  /** The types, as SQL, of the columns that round what they are given, such as `numeric(9,2)`. */
  readonly roundingTypes: ReadonlyMap<string, string>;
}

/** Read in every transaction, so that a change to the table takes effect with no restart. */
export async function describeTable(
  client: ClientBase,
  { schema, table, label }: SqlSettings,
): Promise<TableFacts> {
  type Row = { schema: string; name: string; category: string; type: string };
  const { rows } = await client.query<Row>(
    `SELECT n.nspname AS schema, a.attname AS name, t.typcategory AS category,
      pg_catalog.format_type(a.atttypid, a.atttypmod) AS type
      FROM pg_catalog.pg_class c
      JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
      JOIN pg_catalog.pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
      JOIN pg_catalog.pg_type t ON t.oid = a.atttypid
      WHERE c.oid = to_regclass($1)`,
    [quoted(schema, table)],
  );
  if (rows[0] === undefined) {
    throw new OnceflowError(
      "INVALID_SETTING",
      `PostgreSQL has no table ${quoted(schema, table)}. Create it, or correct ` +
        `sqlSink("${label}"): names are case-sensitive. The rows wait until then.`,
    );
  }
  return {
    schema: rows[0].schema,
    columns: rows.map(({ name }) => name),
    arrayColumns: new Set(rows.filter((row) => row.category === "A").map(({ name }) => name)),
    // Numbers, times and intervals. A cast to a text type would cut a long key down to another's.
    roundingTypes: new Map(
      rows.filter((row) => "NDT".includes(row.category)).map(({ name, type }) => [name, type]),
    ),
  };
}

export async function createIfMissing(
  client: ClientBase,
  schema: string,
  table: keyof typeof OWN_TABLES,
): Promise<void> {
  const name = quoted(schema, table);
  // IF NOT EXISTS needs the right to create even when the table is there.
  const missing = await client.query("SELECT WHERE to_regclass($1) IS NULL", [name]);
  if (missing.rowCount === 0) return;
  // And it fails when two sessions run it at once.
  await client.query(`SELECT pg_advisory_xact_lock(${CREATION_LOCK})`);
  await client.query(`CREATE TABLE IF NOT EXISTS ${name} (${OWN_TABLES[table]})`);
}
