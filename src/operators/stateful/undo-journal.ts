import { messageOf, OnceflowError } from "../../errors.js";
import { clone } from "../../values/clone.js";
import type { UserAggregate } from "../aggregates/aggregate.js";
import { type Item, metadataOf } from "../runtime/item.js";
import { notPromise } from "../stateless/transform.js";

export interface UserColumn {
  readonly index: number;
  readonly aggregate: UserAggregate<unknown, unknown, unknown>;
}

interface Journal {
  readonly start: readonly unknown[];
  readonly added: Item[];
}

/**
 * Runs users' `add` functions so that one that throws leaves no trace, even if it first changed
 * its accumulator. Copying accumulators for every event would make a growing one quadratic, so
 * each is copied once per batch, and rebuilt from that copy if a callback throws.
 */
export class UndoJournal {
  readonly #columns: readonly UserColumn[];
  readonly #journals = new Map<unknown[], Journal>();

  constructor(columns: readonly UserColumn[]) {
    this.#columns = columns;
  }

  /** Adds the record to every one of the targets, or throws and leaves all as they were. */
  add(targets: readonly unknown[][], item: Item): void {
    const journals = targets.map((target) => this.#journalOf(target));
    try {
      for (const target of targets) this.#apply(target, item);
    } catch (error) {
      targets.forEach((target, index) => this.#rebuild(target, journals[index] as Journal));
      throw error;
    }
    for (const journal of journals) journal.added.push(item);
  }

  endBatch(): void {
    this.#journals.clear();
  }

  #journalOf(target: unknown[]): Journal {
    let journal = this.#journals.get(target);
    if (journal !== undefined) return journal;
    journal = { start: this.#columns.map(({ index }) => clone(target[index])), added: [] };
    // A number or text cannot be changed in place, so it is its own copy each time.
    if (journal.start.some((value) => typeof value === "object" && value !== null)) {
      this.#journals.set(target, journal);
    }
    return journal;
  }

  #apply(target: unknown[], item: Item): void {
    for (const { index, aggregate } of this.#columns) {
      // The accumulator may keep the event and change it later, so it gets a copy.
      target[index] = notPromise(aggregate.add(target[index], clone(item.value), metadataOf(item)));
    }
  }

  #rebuild(target: unknown[], journal: Journal): void {
    this.#journals.delete(target);
    this.#columns.forEach(({ index }, column) => (target[index] = journal.start[column]));
    try {
      for (const item of journal.added) this.#apply(target, item);
    } catch (cause) {
      const problem = `a callback threw on an event that it had just accepted: ${messageOf(cause)}`;
      throw new OnceflowError("STEP_FAILED", `${problem}. The batch will be retried.`, { cause });
    }
  }
}
