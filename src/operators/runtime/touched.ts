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

export function lastWordsOf(items: readonly Item[]): readonly Item[] {
  const last = new Map<string | undefined, Item>();
  for (const item of items) last.set(item.change?.id, item);
  if (last.size === items.length) return items;
  return items.filter((item) => last.get(item.change?.id) === item);
}
