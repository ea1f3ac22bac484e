import { createHash } from "node:crypto";
import type { BatchInfo, RefusedRow } from "../../ports/sink.js";
import { onePartitionAdvice } from "../holders.js";
import { ColumnMap, type ColumnRow } from "./columns.js";
import type { Rejection, SqlTransaction } from "./dialect.js";
import type { SqlSettings } from "./options.js";
import { type FieldRow, keyText } from "./prepared.js";

/** A rejected statement is sent again in halves, so a small one wastes less. */
const MAX_ROWS_PER_STATEMENT = 1000;

/** This is stored with the marker, so every later release must be able to read it. */
export type RowRefusal = [index: number, code: NonNullable<RefusedRow["code"]>, reason: string];

export interface KeyedRow extends ColumnRow {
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

  get refusals(): RowRefusal[] {
    return [...this.#refusals.values()].sort(([a], [b]) => a - b);
  }

  async write(fieldRows: readonly FieldRow[]): Promise<void> {
    const rows = fieldRows.flatMap((row, index) => this.#columnRow(row, index));
    if (this.#key.length === 0) await this.#send(rows);
    else await this.upsert(await this.#owned(this.#keyed(rows)));
  }

  /** Undefined if the row is refused. */
  keyedRow(row: FieldRow, index: number): KeyedRow | undefined {
    return this.#keyed(this.#columnRow(row, index))[0];
  }

  isRefused({ index }: ColumnRow): boolean {
    return this.#refusals.has(index);
  }

  refuseAsSplit({ index }: ColumnRow, owner: string): void {
    const { stage, partition } = this.#batch;
    const problem = `the SQL row belongs to ${owner}, so ${stage}/${partition} cannot write it`;
    this.#refuse(index, `${problem}. ${onePartitionAdvice("sqlSink")}`, "KEY_IN_TWO_PARTITIONS");
  }

  async delete(rows: readonly KeyedRow[]): Promise<void> {
    await this.#inStatements(rows, this.#key, async (values) => {
      const rejection = await this.#transaction.delete(this.#key, values);
      return rejection && { ...rejection, reason: `the row was not deleted. ${rejection.reason}` };
    });
  }

  #columnRow(row: FieldRow, index: number): ColumnRow[] {
    const cells = this.#columns.cellsOf(row);
    if (!cells) this.#refuse(index, "two of the row's fields lead to one column");
    return cells ? [{ index, cells }] : [];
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
    const owners = await this.#transaction.claimKeys([...new Set(rows.map((row) => row.keyHash))]);
    return rows.filter((row) => {
      const owner = owners.get(row.keyHash);
      if (owner?.generation === this.#batch.generation) this.refuseAsSplit(row, owner.shard);
      return owner === undefined;
    });
  }

  /** The outcome is that of writing the rows one by one, however they were batched. */
  async upsert(rows: readonly KeyedRow[]): Promise<void> {
    const versionOf = (row: KeyedRow): string => `${row.keyHash} ${row.layout}`;
    const lastOfEach = new Map(rows.map((row) => [versionOf(row), row]));
    const latest = rows.filter((row) => lastOfEach.get(versionOf(row)) === row);
    await this.#sendInRounds(latest);

    // A refused row replaces nothing, so the rows that it hid are written after all.
    const isRefused = (row: KeyedRow): boolean => this.isRefused(row);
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
    const statement = { columns: [...columns], key: this.#key };
    await this.#inStatements(rows, statement.columns, async (values) => {
      const rejection = await this.#transaction.write({ ...statement, rows: values });
      if (rejection?.emptyColumn !== undefined) this.#columns.checkIsWritten(rejection.emptyColumn);
      return rejection;
    });
  }

  /** A row is given up only when it is rejected on its own. The halves keep their order. */
  async #inStatements(
    all: readonly ColumnRow[],
    columns: readonly string[],
    run: (values: unknown[][]) => Promise<Rejection | undefined>,
  ): Promise<void> {
    const runOrSplit = async (rows: readonly ColumnRow[]): Promise<void> => {
      const rejection = await run(rows.map(({ cells }) => columns.map((name) => cells.get(name))));
      if (rejection === undefined) return;
      if (rows.length === 1) return this.#refuse((rows[0] as ColumnRow).index, rejection.reason);
      const half = Math.ceil(rows.length / 2);
      await runOrSplit(rows.slice(0, half));
      await runOrSplit(rows.slice(half));
    };
    const fitting = Math.floor(this.#transaction.maxValues / columns.length);
    const size = Math.min(fitting, MAX_ROWS_PER_STATEMENT);
    for (let from = 0; from < all.length; from += size) {
      await runOrSplit(all.slice(from, from + size));
    }
  }

  #refuse(index: number, reason: string, code: RowRefusal[1] = "ROW_REFUSED"): void {
    this.#refusals.set(index, [index, code, reason]);
  }
}
