import type { BuiltInSink, Sink, StreamShape } from "../../ports/sink.js";
import { crowdWarning } from "../holders.js";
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
    takesDeletes: true,
    open(context, { emit }) {
      const onCrowd = crowdWarning(context, settings.name);
      const database = new PostgresDatabase(settings, context);
      return {
        prepare: (rows, batch) => prepareRows(rows, batch, settings, emit === "changes"),
        write: (prepared, batch) => writeBatch(database, settings, prepared, batch, onCrowd),
        close: () => database.close(),
      };
    },
  };
  return sink;
}

function problemWith({ emit, rowsCanVanish }: StreamShape, upserts: boolean): string | undefined {
  if (emit === "changes") {
    if (upserts) return undefined;
    return (
      "this stream updates and deletes rows, and the sink has no key to find them by. Give it " +
      'the `key` of a unique index, such as "key" or ["key", "windowStart"].'
    );
  }
  if (rowsCanVanish) {
    return (
      "rows of this result can disappear, and a SQL sink never deletes a row " +
      'unless its stream emits "changes". Use that, emit: "append", or a blobSink.'
    );
  }
  if (emit === "append" || upserts) return undefined;
  return (
    "this result sends a row again when it changes, so appending would count it twice. Give " +
    'the sink the `key` to upsert by, such as "key" or ["key", "windowStart"].'
  );
}
