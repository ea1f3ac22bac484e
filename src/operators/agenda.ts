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
  readonly #heap: Entry[] = [];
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
    this.#push(entry);
  }

  nextDueMs(): number {
    return this.#settle(Infinity)?.dueMs ?? Infinity;
  }

  /** The first id due at or before `limitMs`. It comes again until its `dueOf` has moved on. */
  firstDue(limitMs: number): string | undefined {
    return this.#settle(limitMs)?.id;
  }

  #settle(limitMs: number): Entry | undefined {
    for (let top = this.#heap[0]; top !== undefined && top.dueMs <= limitMs; top = this.#heap[0]) {
      if (this.#entries.get(top.id) !== top) {
        this.#pop();
        continue;
      }
      const dueMs = this.#dueOf(top.id);
      if (dueMs === top.dueMs) return top;
      this.#pop();
      this.#entries.delete(top.id);
      this.note(top.id, dueMs);
    }
    return undefined;
  }

  #push(entry: Entry): void {
    const heap = this.#heap;
    let index = heap.length;
    for (let parent = (index - 1) >> 1; index > 0; parent = (index - 1) >> 1) {
      if (!isBefore(entry, heap[parent])) break;
      heap[index] = heap[parent] as Entry;
      index = parent;
    }
    heap[index] = entry;
  }

  #pop(): void {
    const heap = this.#heap;
    const last = heap.pop() as Entry;
    if (heap.length === 0) return;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (isBefore(heap[child + 1], heap[child])) child++;
      if (!isBefore(heap[child], last)) break;
      heap[index] = heap[child] as Entry;
      index = child;
    }
    heap[index] = last;
  }
}

function isBefore(a: Entry | undefined, b: Entry | undefined): boolean {
  if (a === undefined || b === undefined) return false;
  return a.dueMs < b.dueMs || (a.dueMs === b.dueMs && a.id < b.id);
}
