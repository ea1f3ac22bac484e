import type { ShardLedger } from "./shard-ledger.js";
import type { Batch, Cursor } from "./stored-format.js";

/** How far into a chunk a shuffle shard has come, around a batch that is not in the ledger yet. */
export function cursorsAround(
  shard: ShardLedger,
  batch: Batch,
): { before: Cursor | undefined; after: Cursor | undefined } {
  const before = shard.state.cell("$input", "", "cursor");
  const { buckets = [] } = batch.changes.find(({ step }) => step === "$input") ?? {};
  const cells = buckets.find(([name]) => name === "")?.[1] ?? [];
  const index = cells.indexOf("cursor");
  return { before: cursorIn(before), after: cursorIn(index === -1 ? before : cells[index + 1]) };
}

function cursorIn(text: string | null | undefined): Cursor | undefined {
  return text == null ? undefined : JSON.parse(text);
}
