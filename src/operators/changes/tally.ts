import type { Item } from "../runtime/item.js";
import type { Accumulators } from "../stateful/reducer.js";

/** One group of a changing aggregate. Its `totals` are the tally's to keep. */
export interface Group<Totals> {
  readonly id: string;
  totals: Totals;
}

/** Keeps each group's accumulators in step with its rows, which can come, change and go. */
export interface Tally<Share = unknown, Totals = unknown> {
  initial(): Totals;
  /** Runs the user's code on a row, once. What it gives is stored, so that the row can leave. */
  shareOf(item: Item): Share;
  /** Throws, having changed nothing, if the group cannot take it. */
  check(group: Group<Totals>, share: Share): void;
  /** The group must not have the row. */
  add(group: Group<Totals>, rowId: string, share: Share): void;
  /** False if the group did not have the row. */
  remove(group: Group<Totals>, rowId: string): boolean;
  /** Forgets a row that will not change again. It goes on counting, unless this throws. */
  settle(group: Group<Totals>, rowId: string): void;
  /** It may change the group's totals, and run the user's code. */
  accumulatorsOf(group: Group<Totals>): Accumulators;
}

/** The bucket of the rows' shares. Each key starts with the group's id. */
export const SHARES = "shares";
