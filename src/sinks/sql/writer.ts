import type { BatchInfo, RefusedRow, WritingBatch } from "../../ports/sink.js";
import { asBuffer } from "../../values/storable.js";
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
): Promise<RefusedRow[]> {
  const rows = fieldRowsOf(prepared);
  const refusals = await database.transact(batch, async (transaction) => {
    const marker = await transaction.advanceMarker();
    if (marker) return refusalsKept(marker, batch);
    const found = await new RowWriter(transaction, settings, batch).write(rows);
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
