const MAX_SPENT_ENTRIES = 64;

/** A priority queue. Entries mostly come in order, and only those that do not pay for a heap. */
export class MemoryQueue<Entry> {
  /** In order, from `#start` on. */
  #run: Entry[] = [];
  #start = 0;
  #heap: Entry[] = [];

  constructor(private readonly compare: (a: Entry, b: Entry) => number) {}

  get first(): Entry | undefined {
    if (this.#isHeapFirst) return this.#heap[0];
    return this.#start < this.#run.length ? this.#run[this.#start] : undefined;
  }

  add(entry: Entry): void {
    const run = this.#run;
    if (this.#start === run.length || this.compare(run[run.length - 1]!, entry) <= 0) {
      run.push(entry);
    } else this.#addToHeap(entry);
  }

  /** The queue must not be empty. */
  removeFirst(): void {
    if (this.#isHeapFirst) return this.#removeFromHeap();
    // Otherwise a long batch would keep every entry that has passed through.
    if (++this.#start < MAX_SPENT_ENTRIES || 2 * this.#start < this.#run.length) return;
    this.#run = this.#run.slice(this.#start);
    this.#start = 0;
  }

  /** In order. */
  takeAll(): Entry[] {
    const entries = this.#run.slice(this.#start).concat(this.#heap).sort(this.compare);
    this.#run = [];
    this.#start = 0;
    this.#heap = [];
    return entries;
  }

  get #isHeapFirst(): boolean {
    if (this.#heap.length === 0) return false;
    const isRunEmpty = this.#start === this.#run.length;
    return isRunEmpty || this.compare(this.#heap[0]!, this.#run[this.#start]!) < 0;
  }

  #addToHeap(entry: Entry): void {
    const heap = this.#heap;
    let at = heap.length;
    for (let above = (at - 1) >> 1; at > 0; at = above, above = (at - 1) >> 1) {
      if (this.compare(heap[above]!, entry) <= 0) break;
      heap[at] = heap[above]!;
    }
    heap[at] = entry;
  }

  #removeFromHeap(): void {
    const { compare } = this;
    const heap = this.#heap;
    const last = heap.pop() as Entry;
    if (heap.length === 0) return;
    let at = 0;
    for (let below = 1; below < heap.length; at = below, below = 2 * at + 1) {
      if (below + 1 < heap.length && compare(heap[below + 1]!, heap[below]!) < 0) below++;
      if (compare(last, heap[below]!) <= 0) break;
      heap[at] = heap[below]!;
    }
    heap[at] = last;
  }
}
