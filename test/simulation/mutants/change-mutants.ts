import type { Focus } from "../focus.js";
import { mutant, patch } from "./mutant.js";

const RULE = "sinks/table/change-rule.ts";
const LEDGER = "operators/changes/ledger.ts";
const LATEST = "operators/changes/latest.ts";
const DETAILS = "engine/shuffle/chunk-details.ts";
const IS_STALE = "if (lastBatchId > batchId) return {};";

const on = (focus: Focus, name: string) => ({ name, focus, series: "second" }) as const;

/** Deletes, order, and what chunks and the manifest must say of them. */
export const CHANGE_MUTANTS = [
  mutant(
    on("racing deletes", "a tombstone counts as no row"),
    patch(RULE, "return { holders: [], writers };", "return { holders: [], writers: new Map() };"),
  ),
  mutant(
    on("racing deletes", "a delete ignores the version check"),
    patch(RULE, IS_STALE, "if (lastBatchId > batchId && !row.cells.onceflow_deleted) return {};"),
  ),
  mutant(
    on("changes", "a row forgets the other shards that wrote it"),
    patch(RULE, "writers.size > 1", "false"),
  ),
  mutant(
    on("changes", "a delete removes another result under its row key"),
    patch(RULE, "= without(holders, owner,", "= without(isDelete ? [] : holders, owner,"),
  ),
  mutant(
    on("changes", "a row that moves stays under its old row key too"),
    patch("sinks/changes.ts", "if (!row.previous) return [];", "return [];"),
  ),
  mutant(
    on("changes", "the ledger forgets a changed key"),
    patch(LEDGER, "isForSink || successor[2] === old[2]", "true"),
  ),
  mutant(
    on("changes", "the ledger keeps a row that it has deleted"),
    patch(
      LEDGER,
      "cell.set(now.length > 0 ? now : undefined)",
      "if (now.length > 0) cell.set(now)",
    ),
  ),
  mutant(
    on("changes", "latest lets an older event bring a deleted key back"),
    patch(LATEST, "cell.value && isOlder(", "cell.value?.length === 2 && isOlder("),
  ),
  mutant(
    on("changes", "a change feed's own deletes are dropped in a chunk"),
    patch(DETAILS, "items[index]!.isDeleteEvent = true", "0"),
  ),
  mutant(
    on("order", "finer digits are dropped in a chunk"),
    patch(DETAILS, "finerNs = ns | 0", "finerNs = 0"),
  ),
  mutant(
    on("order", "inOrder releases an event at its time, and not after it"),
    patch("operators/order/in-order.ts", "firstMs < watermarkMs", "firstMs <= watermarkMs"),
  ),
  mutant(
    on("order", "lag measures its reach in whole milliseconds"),
    patch("operators/order/held-event.ts", "finerNs < than.finerNs", "false"),
  ),
  mutant(
    on("order", "details in chunks are not listed before their first use"),
    patch("engine/shuffle/output.ts", 'features.push("details in chunks")', "0"),
  ),
  mutant(
    on("order", "a chunk with details passes for an older one"),
    patch("engine/shuffle/chunk.ts", "if (hasDetails) return 4;", ""),
  ),
  mutant(
    on("changes", "changes are not listed before their first use"),
    patch("engine/deploy/outline.ts", 'features.push("changes")', "0"),
  ),
  mutant(
    on("changes", "decimals are not listed before their first use"),
    patch("engine/commit/batch-maker.ts", 'await deployed.allow("decimals")', "0"),
  ),
];
