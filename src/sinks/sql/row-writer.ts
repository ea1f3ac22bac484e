import { createHash } from "node:crypto";
import type { BatchInfo, RefusedRow } from "../../ports/sink.js";
import { toPlainJson } from "../../values/plain-json.js";
import { ColumnMap, type ColumnRow } from "./columns.js";
import type { SqlTransaction } from "./dialect.js";
import type { SqlSettings } from "./options.js";
import type { FieldRow } from "./prepared.js";

/** A rejected statement is sent again in halves, so a small one wastes less. */
const MAX_ROWS_PER_STATEMENT = 1000;

/** This is stored with the marker, so every later release must be able to read it. */
export type RowRefusal = [index: number, code: NonNullable<RefusedRow["code"]>, reason: string];

interface KeyedRow extends ColumnRow {
  readonly keyHash: string;
  /** Names the columns that the row writes. */
  readonly layout: string;
}

/** Writes one batch's rows inside its transaction, and sets aside those that cannot be written. */
export class RowWriter {
  readonly #transaction: SqlTransaction;
  readonly #batch: BatchInfo;
  readonly #columns: ColumnMap;
  readonly #key: readonly string[];
  readonly #refusals = new Map<number, RowRefusal>();

  constructor(transaction: SqlTransaction, settings: SqlSettings, batch: BatchInfo) {
    this.#transaction = transaction;
    this.#batch = batch;
    this.#columns = new ColumnMap(settings, transaction.columns);
    this.#key = settings.key.map((field) => this.#columns.columnOf(field));
  }

  async write(fieldRows: readonly FieldRow[]): Promise<RowRefusal[]> {
    const rows = fieldRows.flatMap((row, index) => {
      const cells = this.#columns.cellsOf(row);
      if (!cells) this.#refuse(index, "two of the row's fields lead to one column");
      return cells ? [{ index, cells }] : [];
    });
    if (this.#key.length === 0) await this.#send(rows);
    else await this.#upsert(await this.#owned(this.#keyed(rows)));
    return [...this.#refusals.values()].sort(([a], [b]) => a - b);
  }

  #keyed(rows: readonly ColumnRow[]): KeyedRow[] {
    return rows.flatMap((row) => {
      // A unique index lets nulls repeat, so each update would add another row.
      const empty = this.#key.find((column) => row.cells.get(column) == null);
      if (empty !== undefined) {
        this.#refuse(row.index, `the row has no value for the key column "${empty}"`);
        return [];
      }
      // Sorted, since the hash is stored and the order of the option's fields means nothing.
      const parts = this.#key.toSorted().map((column) => keyText(row.cells.get(column)));
      const keyHash = createHash("sha256").update(JSON.stringify(parts)).digest("base64url");
      return [{ ...row, keyHash, layout: [...row.cells.keys()].sort().join("\0") }];
    });
  }

  /** The marker orders one shard's writes. Only an owner per key can order those of two shards. */
  async #owned(rows: readonly KeyedRow[]): Promise<KeyedRow[]> {
    const { generation, stage, partition } = this.#batch;
    const owners = await this.#transaction.claimKeys([...new Set(rows.map((row) => row.keyHash))]);
    return rows.filter(({ index, keyHash }) => {
      const owner = owners.get(keyHash);
      if (owner?.generation === generation) {
        const reason =
          `the SQL row belongs to ${owner.shard}, so ${stage}/${partition} cannot write it. ` +
          "Each key must come from one partition: use keyBy without `partitioned: true`, " +
          "or choose a key that differs between partitions";
        this.#refuse(index, reason, "KEY_IN_TWO_PARTITIONS");
      }
      return owner === undefined;
    });
  }

  /** The outcome is that of writing the rows one by one, however they were batched. */
  async #upsert(rows: readonly KeyedRow[]): Promise<void> {
    const versionOf = (row: KeyedRow): string => `${row.keyHash} ${row.layout}`;
    const lastOfEach = new Map(rows.map((row) => [versionOf(row), row]));
    const latest = rows.filter((row) => lastOfEach.get(versionOf(row)) === row);
    await this.#sendInRounds(latest);

    // A refused row replaces nothing, so the rows that it hid are written after all.
    const isRefused = (row: KeyedRow): boolean => this.#refusals.has(row.index);
    const spoiled = new Set(latest.filter(isRefused).map((row) => row.keyHash));
    await this.#sendInRounds(rows.filter((row) => spoiled.has(row.keyHash) && !isRefused(row)));
  }

  /** A statement can touch a key only once, and sets the same columns in all its rows. */
  async #sendInRounds(rows: readonly KeyedRow[]): Promise<void> {
    const rounds: Map<string, KeyedRow[]>[] = [];
    const timesSeen = new Map<string, number>();
    for (const row of rows) {
      const times = timesSeen.get(row.keyHash) ?? 0;
      timesSeen.set(row.keyHash, times + 1);
      const round = (rounds[times] ??= new Map<string, KeyedRow[]>());
      if (!round.has(row.layout)) round.set(row.layout, []);
      round.get(row.layout)?.push(row);
    }
    for (const round of rounds) for (const group of round.values()) await this.#send(group);
  }

  async #send(rows: readonly ColumnRow[]): Promise<void> {
    const columns = new Set<string>();
    for (const { cells } of rows) for (const column of cells.keys()) columns.add(column);
    const fitting = Math.floor(this.#transaction.maxValues / columns.size);
    const size = Math.min(fitting, MAX_ROWS_PER_STATEMENT);
    for (let from = 0; from < rows.length; from += size) {
      await this.#sendOrSplit([...columns], rows.slice(from, from + size));
    }
  }

  /** A row is given up only when it is rejected on its own. The halves keep their order. */
  async #sendOrSplit(columns: readonly string[], rows: readonly ColumnRow[]): Promise<void> {
    const values = rows.map(({ cells }) => columns.map((column) => cells.get(column)));
    const rejection = await this.#transaction.write({ columns, key: this.#key, rows: values });
    if (rejection === undefined) return;
    if (rejection.emptyColumn !== undefined) this.#columns.checkIsWritten(rejection.emptyColumn);
    if (rows.length === 1) return this.#refuse((rows[0] as ColumnRow).index, rejection.reason);
    const half = Math.ceil(rows.length / 2);
    await this.#sendOrSplit(columns, rows.slice(0, half));
    await this.#sendOrSplit(columns, rows.slice(half));
  }

  #refuse(index: number, reason: string, code: RowRefusal[1] = "ROW_REFUSED"): void {
    this.#refusals.set(index, [index, code, reason]);
  }
}

/** The number 7 and the text "7" reach a column as one value, so they are one key here. */
function keyText(value: unknown): string {
  if (value instanceof Date) return value.toISOString();
  return typeof value === "string" ? value : toPlainJson(value);
}
