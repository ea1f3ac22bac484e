import { OnceflowError } from "../../errors.js";
import type { BatchInfo, RefusedRow, WritingBatch } from "../../ports/sink.js";
import { asBuffer } from "../../values/storable.js";
import { ChangeWriter } from "./change-writer.js";
import type { Marker, SqlDatabase } from "./dialect.js";
import type { SqlSettings } from "./options.js";
import { fieldRowsOf, type FieldRow, type PreparedRows } from "./prepared.js";
import { type RowRefusal, RowWriter } from "./row-writer.js";

/** Writes the rows and the shard's marker in one transaction, or nothing if the batch is not new. */
export async function writeBatch(
  database: SqlDatabase,
  settings: SqlSettings,
  prepared: PreparedRows,
  batch: WritingBatch,
  onCrowd: () => void,
): Promise<RefusedRow[]> {
  const rows = fieldRowsOf(prepared);
  const { changes } = prepared;
  if (changes && settings.key.length === 0) {
    throw new OnceflowError(
      "INVALID_SETTING",
      `a batch of changes waits for sqlSink("${settings.label}"), which now has no \`key\`. Give it one.`,
    );
  }
  const refusals = await database.transact(batch, changes !== undefined, async (transaction) => {
    const marker = await transaction.advanceMarker();
    if (marker) return refusalsKept(marker, batch);
    const writer = new RowWriter(transaction, settings, batch);
    if (changes) await new ChangeWriter(transaction, writer, batch, onCrowd).write(rows, changes);
    else await writer.write(rows);
    const found = writer.refusals;
    // Dead letters are stored after the commit. If we die first, the resend must find these.
    if (found.length > 0) await transaction.keepRefusals(Buffer.from(JSON.stringify(found)));
    return found;
  });
  return refusals.map(([index, code, reason]) => {
    const { uid, fields } = rows[index] as FieldRow;
    return { uid, code, reason, value: Object.fromEntries(fields) };
  });
}

/** A later marker proves that this batch was delivered, dead letters and all. */
function refusalsKept({ generation, batchId, refusals }: Marker, batch: BatchInfo): RowRefusal[] {
  if (!refusals || generation !== batch.generation || batchId !== batch.batchId) return [];
  return JSON.parse(asBuffer(refusals).toString()) as RowRefusal[];
}
