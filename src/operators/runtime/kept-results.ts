import { isDeepStrictEqual } from "node:util";
import { clone } from "../../values/clone.js";
import type { Item } from "./item.js";

/** What one call gave, or the permanent error that it threw. */
export type CallResult = { readonly value: unknown } | { readonly error: unknown };

interface Kept {
  readonly input: unknown;
  readonly timeMs: number;
  readonly result: CallResult;
  usedInAttempt: number;
}

/**
 * The results of one shard's asynchronous calls whose batch has not committed, so that another
 * attempt need not repeat them. Earlier steps may be random, so a result counts only for a record
 * that is still the same.
 */
export class KeptResults {
  readonly #byCall = new Map<string, Kept>();
  #attempt = 0;

  beginAttempt(): void {
    this.#attempt++;
  }

  /** Makes the call unless its result is kept. */
  async resultOf(step: string, item: Item, call: () => Promise<CallResult>): Promise<CallResult> {
    const id = `${step}\n${item.uid}`;
    const kept = this.#byCall.get(id);
    if (kept?.timeMs === item.timeMs && isDeepStrictEqual(kept.input, item.value)) {
      kept.usedInAttempt = this.#attempt;
      return clone(kept.result);
    }
    // Copies, since this callback or a later one may change what it is given.
    const before = copyOf({ input: item.value });
    const result = await call();
    const after = before && copyOf(result);
    if (before && after) {
      const { timeMs } = item;
      this.#byCall.set(id, { ...before, timeMs, result: after, usedInAttempt: this.#attempt });
    }
    return result;
  }

  /** After a batch that left records for the next, only its own results go. */
  dropCommitted({ isCut }: { readonly isCut: boolean }): void {
    for (const [id, { usedInAttempt }] of this.#byCall) {
      if (!isCut || usedInAttempt === this.#attempt) this.#byCall.delete(id);
    }
  }
}

/** Undefined for a value with a cycle, which is then not kept. */
function copyOf<T>(value: T): T | undefined {
  try {
    return clone(value);
  } catch {
    return undefined;
  }
}
