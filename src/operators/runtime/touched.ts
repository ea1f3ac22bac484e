import type { RowIdentity } from "../../ports/sink.js";
import type { Item } from "./item.js";
import { groupOf, sortableNumber } from "./sortable.js";

/** What a step with `emit: "changes"` tells the ledgers after it about one batch. */
export interface Touched {
  /** The last word on each result that changed, in order of slot. Deletes are among them. */
  readonly results: readonly Item[];
  /** Windows that end before this will not change again. */
  readonly settledBeforeMs: number;
}

/** Names one of a step's results. Those of windows sort by their ends. */
export function resultIdOf(keyId: string, identity: RowIdentity): string {
  const { windowStartMs = 0, windowEndMs, branch } = identity;
  const window =
    windowEndMs === undefined ? "" : sortableNumber(windowEndMs) + sortableNumber(windowStartMs);
  return window + groupOf(keyId) + branch;
}

/** Leaves out each version of a result that a later one in the batch replaces. */
export function lastWordsOf(items: readonly Item[]): readonly Item[] {
  const idOf = ({ change, keyId, identity }: Item): string =>
    change?.id ?? resultIdOf(keyId as string, identity as RowIdentity);
  const last = new Map<string, Item>();
  for (const item of items) last.set(idOf(item), item);
  if (last.size === items.length) return items;
  return items.filter((item) => last.get(idOf(item)) === item);
}
