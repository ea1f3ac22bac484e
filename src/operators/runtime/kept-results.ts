import { decodeValue, encodeValue } from "../../values/storable.js";
import type { Item } from "./item.js";

/** What one call gave, or the permanent error that it threw. */
export type CallResult = { readonly value: unknown } | { readonly error: unknown };

/** Values are kept encoded, since a callback may change what it is given. */
interface Kept {
  readonly input: string;
  readonly result: { readonly text: string } | { readonly error: unknown };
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
    const input = textOf([item.timeMs, item.value]);
    const kept = this.#byCall.get(id);
    if (kept !== undefined && kept.input === input) {
      kept.usedInAttempt = this.#attempt;
      return "text" in kept.result ? { value: decodeValue(kept.result.text) } : kept.result;
    }
    const result = await call();
    if (input === undefined) return result;
    const text = "value" in result ? textOf(result.value) : undefined;
    const toKeep = "error" in result ? result : text !== undefined && { text };
    if (toKeep) this.#byCall.set(id, { input, result: toKeep, usedInAttempt: this.#attempt });
    return result;
  }

  /** After a batch that left records for the next, only its own results go. */
  dropCommitted({ isCut }: { readonly isCut: boolean }): void {
    for (const [id, { usedInAttempt }] of this.#byCall) {
      if (!isCut || usedInAttempt === this.#attempt) this.#byCall.delete(id);
    }
  }
}

/** Undefined for what cannot be copied whole, such as a class instance. That call is made again. */
function textOf(value: unknown): string | undefined {
  try {
    return encodeValue(value, "a call's value");
  } catch {
    return undefined;
  }
}
