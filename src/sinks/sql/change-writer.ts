import type { BatchInfo } from "../../ports/sink.js";
import { asBuffer, decodeValue, encodeValue } from "../../values/storable.js";
import { type Holder, MAX_HIDDEN_ROWS, rivalOf, UNKNOWN_RESULT, without } from "../holders.js";
import type { SqlTransaction, SqlValue } from "./dialect.js";
import type { Change, FieldRow } from "./prepared.js";
import type { KeyedRow, RowWriter } from "./row-writer.js";

/** Undefined for a row that was written before its stream emitted changes. */
type Fields = [name: string, value: SqlValue][] | undefined;
type Holders = readonly Holder<Fields>[];

interface ChangeRow extends KeyedRow {
  readonly result: string;
  readonly isDelete: boolean;
  readonly fields: Fields;
}

/** Carries out one batch's deletes and upserts. Its marker has already fenced older batches. */
export class ChangeWriter {
  readonly #shard: string;
  /** By the hash of each key that the batch may write. */
  readonly #holders = new Map<string, Holders>();

  constructor(
    private readonly transaction: SqlTransaction,
    private readonly writer: RowWriter,
    private readonly batch: BatchInfo,
    private readonly onCrowd: () => void,
  ) {
    this.#shard = `${batch.stage}/${batch.partition}`;
  }

  async write(fieldRows: readonly FieldRow[], changes: readonly Change[]): Promise<void> {
    const all = fieldRows.flatMap((fieldRow, index): ChangeRow[] => {
      const row = this.writer.keyedRow(fieldRow, index);
      const [result, isDelete] = changes[index] as Change;
      return row ? [{ ...row, result, isDelete, fields: [...fieldRow.fields] }] : [];
    });
    const rows = await this.#claim(all);
    const restored = await this.#leave(rows.filter((row) => row.isDelete));
    const upserts = rows.filter((row) => !row.isDelete && !this.#isSplit(row));
    await this.writer.upsert([...restored, ...upserts]);
    for (const row of upserts) if (!this.writer.isRefused(row)) this.#hold(row);
    await this.transaction.keepHolders(
      new Map([...this.#holders].map(([hash, holders]) => [hash, storedForm(holders)])),
    );
  }

  /** Locks the rows' keys and reads their holders. It leaves out those of a later generation. */
  async #claim(rows: readonly ChangeRow[]): Promise<ChangeRow[]> {
    const hashes = [...new Set(rows.map(({ keyHash }) => keyHash))];
    const owners = await this.transaction.claimKeys(hashes);
    const stored = await this.transaction.holdersOf(hashes);
    for (const hash of hashes) {
      const owner = owners.get(hash);
      if (owner && owner.generation > this.batch.generation) continue;
      const bytes = stored.get(hash);
      // A key with no holders may still have a row, from before the changes or the last reset.
      const unknown: Holders = [[owner?.shard ?? this.#shard, UNKNOWN_RESULT, undefined]];
      this.#holders.set(
        hash,
        bytes ? (decodeValue(asBuffer(bytes).toString()) as Holders) : unknown,
      );
    }
    return rows.filter(({ keyHash }) => this.#holders.has(keyHash));
  }

  /** Deletes the rows that show these results, and gives the rows that they hid. */
  async #leave(deletes: readonly ChangeRow[]): Promise<KeyedRow[]> {
    const shown = new Map<string, ChangeRow>();
    for (const row of deletes) {
      const before = this.#holders.get(row.keyHash) as Holders;
      const after = without(before, this.#shard, row.result);
      this.#holders.set(row.keyHash, after);
      if (after.at(-1) !== before.at(-1)) shown.set(row.keyHash, row);
    }
    await this.writer.delete([...shown.values()]);
    return [...shown].flatMap(([hash, { index }]) => {
      const fields = this.#holders.get(hash)?.at(-1)?.[2];
      return (fields && this.writer.keyedRow({ uid: "", fields: new Map(fields) }, index)) ?? [];
    });
  }

  #isSplit(row: ChangeRow): boolean {
    const rival = rivalOf(this.#holders.get(row.keyHash) as Holders, this.#shard, row.result);
    if (rival !== undefined) this.writer.refuseAsSplit(row, rival);
    return rival !== undefined;
  }

  #hold({ keyHash, result, fields }: ChangeRow): void {
    const others = without(this.#holders.get(keyHash) as Holders, this.#shard, result);
    const hidden = others.filter(isKnown);
    if (hidden.length > MAX_HIDDEN_ROWS) this.onCrowd();
    this.#holders.set(keyHash, [...hidden.slice(-MAX_HIDDEN_ROWS), [this.#shard, result, fields]]);
  }
}

function isKnown([, result]: Holder<Fields>): boolean {
  return result !== UNKNOWN_RESULT;
}

function storedForm(holders: Holders): Uint8Array | undefined {
  const known = holders.filter(isKnown);
  return known.length === 0 ? undefined : Buffer.from(encodeValue(known, "a row"));
}
