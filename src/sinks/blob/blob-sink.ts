import { invalidPipeline } from "../../errors.js";
import { DEFAULT_STORAGE_CONNECTION } from "../../ports/services.js";
import type { BuiltInSink, Sink } from "../../ports/sink.js";
import { checkChoice, checkName, checkOptionNames } from "../../options/checks.js";
import { checkColumns, type ColumnType } from "./grid.js";
import { checkPrefix } from "./paths.js";
import { prepareFiles, type FileSettings, type PreparedFiles } from "./prepared.js";
import { BlobWriter } from "./writer.js";

export interface BlobSinkOptions {
  /** Unique in the pipeline, and part of every path. The default is `blob:<container>`. */
  readonly name?: string;
  /** The setting that names the storage account. The default is `AzureWebJobsStorage`. */
  readonly connection?: string;
  /** Folders to put before every path, such as `raw/flights`. */
  readonly prefix?: string;
  /** The default is JSON Lines. Parquet needs the package `hyparquet-writer`. */
  readonly format?: "jsonl" | "csv" | "parquet";
  /** Parquet compresses inside the file, with Snappy unless this is set. */
  readonly gzip?: boolean;
  /** Folders by each row's event time, in UTC. The default is `day`. */
  readonly partitionBy?: "day" | "hour" | "none";
  /**
   * For CSV and Parquet: the fields to write, in order. With types, a row that breaks one is a
   * dead letter. By default each file has the fields of its own rows.
   */
  readonly columns?: readonly string[] | Readonly<Record<string, ColumnType>>;
}

const OPTIONS = ["name", "connection", "prefix", "format", "gzip", "partitionBy", "columns"];

/** Writes each batch as files in a container, exactly once. The container is created if need be. */
export function blobSink<T>(container: string, options: BlobSinkOptions = {}): Sink<T> {
  const where = `blobSink("${checkName(container, "container", "blobSink")}")`;
  checkOptionNames(options, OPTIONS, where);
  const { name = `blob:${container}`, connection = DEFAULT_STORAGE_CONNECTION } = options;
  checkName(name, "step", `${where}, name`);
  checkName(connection, "setting", `${where}, connection`);
  const settings = settingsOf(options, where);
  const asksForDates = options.partitionBy !== undefined && options.partitionBy !== "none";

  const sink: BuiltInSink<T, PreparedFiles> = {
    name,
    builtIn: "blob",
    takesDeletes: true,
    takesEmptyResults: true,
    resources: [{ kind: "container", name: container, connection }],
    check: ({ emit }) =>
      emit === "complete" && asksForDates
        ? 'a "complete" result is one blob per partition, with no date folders. Remove partitionBy.'
        : undefined,
    open(services, { emit }) {
      const writer = new BlobWriter(services.blobs(container, connection));
      return {
        prepare: (rows, batch) => prepareFiles(rows, batch, settings, emit),
        write: (prepared, batch) => writer.write(prepared, batch),
      };
    },
  };
  return sink;
}

function settingsOf(options: BlobSinkOptions, where: string): FileSettings {
  const { gzip = false, prefix = "", columns } = options;
  const format = checkChoice(options.format, ["jsonl", "csv", "parquet"], `${where}, format`);
  if (typeof gzip !== "boolean") throw invalidPipeline(`${where}, gzip`, "use true or false.");
  if (columns !== undefined && format === "jsonl") {
    throw invalidPipeline(`${where}, columns`, "JSON Lines has no columns. Pick fields with map.");
  }
  return {
    format,
    gzip,
    prefix: checkPrefix(prefix, `${where}, prefix`),
    partitionBy: checkChoice(options.partitionBy, ["day", "hour", "none"], `${where}, partitionBy`),
    columns: columns === undefined ? undefined : checkColumns(columns, `${where}, columns`),
  };
}
