import { DEFAULT_STORAGE_CONNECTION } from "../../ports/services.js";
import type { BuiltInSink, Sink } from "../../ports/sink.js";
import { checkName, checkOptionNames, checkSyncFunction } from "../../options/checks.js";
import type { Key } from "../../values/key.js";
import { crowdWarning } from "../holders.js";
import { checkTableName } from "./limits.js";
import { prepareTransactions, type PreparedTransactions } from "./prepared.js";
import { TableWriter } from "./writer.js";

export interface TableSinkOptions<T> {
  /** Unique in the pipeline. The default is `table:<table>`. */
  readonly name?: string;
  /** The setting that names the storage account. The default is `AzureWebJobsStorage`. */
  readonly connection?: string;
  /** Only rows with one partition key can share a request, so prefer few per batch. */
  readonly partitionKey?: (row: T) => Key;
  /** A later row with the same two keys replaces the earlier one. */
  readonly rowKey?: (row: T) => Key;
}

export const OPTIONS = ["name", "connection", "partitionKey", "rowKey"];

/** Writes each row to an Azure table, exactly once. The table is created if need be. */
export function tableSink<T>(table: string, options: TableSinkOptions<T> = {}): Sink<T> {
  checkTableName(table, "tableSink");
  const where = `tableSink("${table}")`;
  checkOptionNames(options, OPTIONS, where);
  const { name = `table:${table}`, connection = DEFAULT_STORAGE_CONNECTION } = options;
  const { partitionKey, rowKey } = options;
  checkName(name, "step", `${where}, name`);
  checkName(connection, "setting", `${where}, connection`);
  if (partitionKey !== undefined) checkSyncFunction(partitionKey, `${where}, partitionKey`);
  if (rowKey !== undefined) checkSyncFunction(rowKey, `${where}, rowKey`);

  const sink: BuiltInSink<T, PreparedTransactions> = {
    name,
    builtIn: "table",
    resources: [{ kind: "table", name: table, connection }],
    takesDeletes: true,
    check: ({ emit, rowsCanVanish }) =>
      rowsCanVanish && emit !== "changes"
        ? "rows of this result can disappear, and a table sink never deletes a row " +
          'unless its stream emits "changes". Use that, emit: "append", or a blobSink.'
        : undefined,
    open(services, { emit }) {
      const writer = new TableWriter(
        services.table(table, connection),
        crowdWarning(services, name),
      );
      return {
        prepare: (rows, batch) =>
          prepareTransactions(rows, batch, { partitionKey, rowKey }, emit === "changes"),
        write: (prepared, batch) => writer.write(prepared, batch),
      };
    },
  };
  return sink;
}
