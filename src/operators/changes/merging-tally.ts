// A maximum cannot take a row back, but it can be merged afresh. So a group's rows hang in a tree
// by the hashes of their ids, each branch keeps the merge of all below it, and a change merges only
// the branches above that row. The tree's shape follows from the rows alone, and so does the result.
import { crc32 } from "node:zlib";
import type { Item } from "../runtime/item.js";
import type { StepState } from "../runtime/step-state.js";
import type { Accumulators, Reducer } from "../stateful/reducer.js";
import { type Group, SHARES, type Tally } from "./tally.js";

/** Each branch's merge, under the group's id and the start of a hash. The root's is not kept. */
export const BRANCHES = "branches";

const DIGITS = [..."01234567"];
const HASH_DIGITS = 8;
/** A branch with no more rows than this is merged straight from them. */
const MAX_LEAF_ROWS = 16;
const AFTER_DIGITS = "8";

/** The merge of the rows that have settled, and the most levels that the tree has had. */
export type Trunk = [settled: Accumulators | null, depth: number];

export class MergingTally implements Tally<Accumulators, Trunk> {
  constructor(
    private readonly state: StepState,
    private readonly reducer: Reducer,
  ) {}

  initial(): Trunk {
    return [null, 0];
  }

  shareOf(item: Item): Accumulators {
    const alone = this.reducer.initial();
    try {
      this.reducer.add([alone], item);
    } finally {
      this.reducer.endBatch();
    }
    return alone;
  }

  check(): void {
    // Any two accumulators merge.
  }

  add(group: Group<Trunk>, rowId: string, share: Accumulators): void {
    this.#replace(group, rowId, share);
  }

  remove(group: Group<Trunk>, rowId: string): boolean {
    return this.#replace(group, rowId, undefined) !== undefined;
  }

  settle(group: Group<Trunk>, rowId: string): void {
    const share = this.#replace(group, rowId, undefined);
    group.totals[0] = this.#merged([group.totals[0], share]) ?? null;
  }

  accumulatorsOf(group: Group<Trunk>): Accumulators {
    return this.#merged([group.totals[0], this.#mergeBelow(group, "")]) ?? this.reducer.initial();
  }

  /** Gives the share that the row had. */
  #replace(
    { id, totals }: Group<Trunk>,
    rowId: string,
    share: Accumulators | undefined,
  ): Accumulators | undefined {
    const hash = hashOf(rowId);
    const cell = this.state.cell<Accumulators>(SHARES, id + hash + rowId);
    const old = cell.value;
    if (old === undefined && share === undefined) return undefined;
    cell.set(share);
    for (let level = 1; level <= totals[1]; level++) {
      this.state.cell(BRANCHES, id + hash.slice(0, level)).set(undefined);
    }
    return old;
  }

  #mergeBelow(group: Group<Trunk>, path: string): Accumulators | undefined {
    const { state } = this;
    const from = group.id + path;
    const isLowest = path.length === HASH_DIGITS;
    const range = {
      bucket: SHARES,
      from,
      before: isLowest ? `${from}\uffff` : from + AFTER_DIGITS,
    };
    const keys = [...state.keysIn(isLowest ? range : { ...range, limit: MAX_LEAF_ROWS + 1 })];
    if (isLowest || keys.length <= MAX_LEAF_ROWS) {
      return this.#merged(keys.map((key) => state.peek<Accumulators>(SHARES, key)));
    }
    group.totals[1] = Math.max(group.totals[1], path.length + 1);
    return this.#merged(DIGITS.map((digit) => this.#branch(group, path + digit)));
  }

  #branch(group: Group<Trunk>, path: string): Accumulators | undefined {
    const cell = this.state.cell<Accumulators>(BRANCHES, group.id + path);
    if (cell.value === undefined) cell.set(this.#mergeBelow(group, path));
    return cell.value;
  }

  #merged(parts: readonly (Accumulators | null | undefined)[]): Accumulators | undefined {
    const present = parts.filter((part) => part != null);
    return present.length === 0 ? undefined : present.reduce((a, b) => this.reducer.merge(a, b));
  }
}

/** Stored keys hold it, so it must never change. */
function hashOf(rowId: string): string {
  return (crc32(rowId) >>> 8).toString(8).padStart(HASH_DIGITS, "0");
}
