import type { BuiltInSink, Sink, StreamShape } from "../../ports/sink.js";
import { type SqlSinkOptions, sqlSettingsOf } from "./options.js";
import { PostgresDatabase } from "./postgres/database.js";
import { type PreparedRows, prepareRows } from "./prepared.js";
import { writeBatch } from "./writer.js";

/**
 * Appends or upserts each row in a PostgreSQL table of yours, exactly once. It needs the package
 * `pg`. The table is `"name"`, `"schema.name"`, or an object if a name has a period in it.
 */
export function sqlSink<T>(
  table: string | { readonly schema?: string; readonly table: string },
  options: SqlSinkOptions<NoInfer<T>> = {},
): Sink<T> {
  const settings = sqlSettingsOf(table, options as SqlSinkOptions<unknown>);
  const sink: BuiltInSink<T, PreparedRows> = {
    name: settings.name,
    builtIn: "sql",
    check: (shape) => problemWith(shape, settings.key.length > 0),
    open(context) {
      const database = new PostgresDatabase(settings, context);
      return {
        prepare: (rows, batch) => prepareRows(rows, batch, settings),
        write: (prepared, batch) => writeBatch(database, settings, prepared, batch),
        close: () => database.close(),
      };
    },
  };
  return sink;
}

function problemWith({ emit, rowsCanVanish }: StreamShape, upserts: boolean): string | undefined {
  if (rowsCanVanish) {
    return (
      "rows of this result can disappear, and a SQL sink never deletes a row. " +
      'Use emit: "append", or a blobSink.'
    );
  }
  if (emit === "append" || upserts) return undefined;
  return (
    "this result sends a row again when it changes, so appending would count it twice. Give " +
    'the sink the `key` to upsert by, such as "key" or ["key", "windowStart"].'
  );
}
