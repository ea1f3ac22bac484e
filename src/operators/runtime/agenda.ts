import { DueHeap } from "./due-heap.js";

interface Entry {
  readonly dueMs: number;
  readonly id: string;
}

/**
 * Says which ids are due, earliest first and then in order of id, so that a rebuilt agenda gives
 * the same order as one that was kept. Putting an id's time off costs nothing: the agenda asks
 * `dueOf` again when the old time comes.
 */
export class Agenda {
  readonly #dueOf: (id: string) => number;
  readonly #heap = new DueHeap<Entry>();
  /** Each id's live entry. The heap may hold stale ones as well. */
  readonly #entries = new Map<string, Entry>();

  /** `dueOf` gives Infinity for an id that has nothing due. */
  constructor(dueOf: (id: string) => number) {
    this.#dueOf = dueOf;
  }

  /** Call whenever an id's time may have come nearer. */
  note(id: string, dueMs: number): void {
    if (dueMs >= (this.#entries.get(id)?.dueMs ?? Infinity)) return;
    const entry = { dueMs, id };
    this.#entries.set(id, entry);
    this.#heap.push(entry);
  }

  nextDueMs(): number {
    return this.#settle(Infinity)?.dueMs ?? Infinity;
  }

  /** The first id due at or before `limitMs`. It comes again until its `dueOf` has moved on. */
  firstDue(limitMs: number): string | undefined {
    return this.#settle(limitMs)?.id;
  }

  #settle(limitMs: number): Entry | undefined {
    for (
      let top = this.#heap.first;
      top !== undefined && top.dueMs <= limitMs;
      top = this.#heap.first
    ) {
      if (this.#entries.get(top.id) !== top) {
        this.#heap.dropFirst();
        continue;
      }
      const dueMs = this.#dueOf(top.id);
      if (dueMs === top.dueMs) return top;
      this.#heap.dropFirst();
      this.#entries.delete(top.id);
      this.note(top.id, dueMs);
    }
    return undefined;
  }
}
