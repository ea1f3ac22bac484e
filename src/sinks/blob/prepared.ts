import { gzipSync } from "node:zlib";
import { messageOf } from "../../errors.js";
import type { PreparingBatch, SinkRow, StreamShape } from "../../ports/sink.js";
import { toPlainJson } from "../../values/plain-json.js";
import { changeJson, orBareDelete } from "../changes.js";
import { changeColumns, changeFields } from "./change-columns.js";
import { csvOf } from "./csv.js";
import { Grid, type Columns } from "./grid.js";
import { parquetOf } from "./parquet.js";
import { batchName, dateFolder, shardName, sinkFolder, type PartitionBy } from "./paths.js";

export const FORMAT = 1;

const HOUR_MS = 3_600_000;

const CONTENT_TYPES = {
  jsonl: "application/x-ndjson",
  csv: "text/csv; charset=utf-8",
  parquet: "application/vnd.apache.parquet",
} as const;

export interface FileSettings {
  readonly prefix: string;
  readonly format: keyof typeof CONTENT_TYPES;
  readonly gzip: boolean;
  readonly partitionBy: PartitionBy;
  readonly columns: Columns | undefined;
}

/** This is stored in the log, so every later release must be able to write it out. */
export interface PreparedFiles {
  readonly format: number;
  readonly contentType: string;
  /** Whether each file replaces the one that an earlier batch wrote at its path. */
  readonly replaces: boolean;
  readonly files: readonly [path: string, bytes: Uint8Array][];
}

interface Draft {
  /** Throws if the row cannot be written, and then keeps nothing of it. */
  add(row: SinkRow<unknown>): void;
  finish(): Uint8Array | Promise<Uint8Array>;
}

export async function prepareFiles<T>(
  rows: readonly SinkRow<T>[],
  batch: PreparingBatch<T>,
  settings: FileSettings,
  emit: StreamShape["emit"],
): Promise<PreparedFiles | undefined> {
  const replaces = emit === "complete";
  const partitionBy = replaces ? "none" : settings.partitionBy;
  const drafts = draftsOf(rows, batch, { ...settings, partitionBy }, emit === "changes");
  // A whole result that has no rows left must still replace the one before it.
  if (replaces && drafts.size === 0) drafts.set("", newDraft(settings, false));
  if (drafts.size === 0) return undefined;
  const zipped = settings.gzip && settings.format !== "parquet";
  const name = `${(replaces ? shardName : batchName)(batch)}.${settings.format}${zipped ? ".gz" : ""}`;
  const files: [string, Uint8Array][] = [];
  for (const [folder, draft] of drafts) {
    const bytes = await draft.finish();
    files.push([
      settings.prefix + sinkFolder(batch) + folder + name,
      zipped ? gzipSync(bytes) : bytes,
    ]);
  }
  const contentType = zipped ? "application/gzip" : CONTENT_TYPES[settings.format];
  return { format: FORMAT, contentType, replaces, files };
}

/** By date folder. A folder whose rows were all refused gets no file. */
function draftsOf<T>(
  rows: readonly SinkRow<T>[],
  batch: PreparingBatch<T>,
  settings: FileSettings,
  areChanges: boolean,
): Map<string, Draft> {
  const drafts = new Map<string, Draft>();
  // Formatting a date costs more than encoding a small row, so it is done once per hour.
  const folders = new Map<number, string>();
  for (const row of rows) {
    try {
      // By event time, a change could land in another folder than the row that it replaces, or in
      // one that readers have finished with.
      const hour = Math.floor((areChanges ? batch.batchTimeMs : row.timeMs) / HOUR_MS);
      const folder = folders.get(hour) ?? dateFolder(hour * HOUR_MS, settings.partitionBy);
      folders.set(hour, folder);
      const draft = drafts.get(folder) ?? newDraft(settings, areChanges);
      orBareDelete(
        row,
        () => draft.add(row),
        () => draft.add({ ...row, value: {} }),
      );
      drafts.set(folder, draft);
    } catch (error) {
      batch.refuse(row, messageOf(error));
    }
  }
  return drafts;
}

function newDraft({ format, columns, gzip }: FileSettings, areChanges: boolean): Draft {
  if (format === "jsonl") {
    const lines: string[] = [];
    return {
      add: (row) => void lines.push(areChanges ? changeJson(row) : toPlainJson(row.value)),
      finish: () => Buffer.from([...lines, ""].join("\n")),
    };
  }
  const grid = new Grid(columns && areChanges ? changeColumns(columns) : columns);
  return {
    add: (row) => grid.add(areChanges ? changeFields(row) : row.value),
    finish() {
      if (format === "parquet") return parquetOf(grid, gzip);
      // With neither rows nor declared columns, any header would be made up.
      return columns || grid.rows.length > 0 ? csvOf(grid) : new Uint8Array();
    },
  };
}
