// A priority queue in state. A cell for each entry would cost several times what the rest of a step
// does, so entries are stored in sorted pages, each under the time and place of its first. Pages
// may overlap, so adding never reads one. A batch keeps what it adds, and the pages that come due,
// in memory, and writes what is left of that as new pages.
import type { StateRange } from "../../log/step-data.js";
import { numberAt, numberEnd, sortableNumber } from "../runtime/sortable.js";
import type { StepState } from "../runtime/step-state.js";
import { MemoryQueue } from "./memory-queue.js";

export interface Placed {
  readonly timeMs: number;
  /** Text that sorts as the entries of one millisecond do. */
  readonly place: string;
}

/** A page is a flat array, which is much the quickest to write and read. */
export interface PageFormat<Entry> {
  pack(entries: readonly Entry[]): unknown[];
  unpack(page: readonly unknown[]): Entry[];
  bytesOf(entry: Entry): number;
}

interface FirstPage extends Placed {
  /** Undefined if there are no pages. */
  readonly key: string | undefined;
}

/** What is left of an opened page is written again, so pages stay small. */
const MAX_PAGE_ENTRIES = 32;
const FULL_PAGE_BYTES = 8192;

export class PagedQueue<Entry extends Placed> {
  readonly #inMemory = new MemoryQueue<Entry>(compare);
  /** Undefined until it is looked up. */
  #page: FirstPage | undefined;

  constructor(
    private readonly state: StepState,
    private readonly bucket: string,
    private readonly format: PageFormat<Entry>,
  ) {}

  /** The time of the first entry; Infinity if there is none. */
  get firstMs(): number {
    return Math.min(this.#firstPage.timeMs, this.#inMemory.first?.timeMs ?? Infinity);
  }

  /** The queue must not be empty. */
  get first(): Entry {
    for (;;) {
      const page = this.#firstPage;
      const { key } = page;
      const top = this.#inMemory.first as Entry;
      if (key === undefined) return top;
      if (top && compare(top, page) < 0) return top;
      this.#open(key);
    }
  }

  add(entry: Entry): void {
    this.#inMemory.add(entry);
  }

  takeFirst(): Entry {
    const { first } = this;
    this.#inMemory.removeFirst();
    return first;
  }

  /** Call when the batch ends. */
  store(): void {
    const entries = this.#inMemory.takeAll();
    for (let start = 0, end = 0; start < entries.length; start = end) {
      const limit = Math.min(entries.length, start + MAX_PAGE_ENTRIES);
      for (let bytes = 0; end < limit && bytes < FULL_PAGE_BYTES; end++) {
        bytes += this.format.bytesOf(entries[end]!);
      }
      const { timeMs, place } = entries[start]!;
      const cell = this.state.cell<unknown[]>(this.bucket, sortableNumber(timeMs) + place);
      const twins = cell.value ? this.format.unpack(cell.value) : [];
      cell.set(this.format.pack(entries.slice(start, end).concat(twins)));
    }
    this.#page = undefined;
  }

  /** What a batch reads of the queue, and what `rangesOf` says that each due entry needs besides. */
  *needs(watermarkMs: number, rangesOf?: (entry: Entry) => StateRange[]): Generator<StateRange> {
    const { bucket, state } = this;
    const before = sortableNumber(Math.ceil(watermarkMs));
    yield { bucket, before };
    yield { bucket, from: before, limit: 1 };
    if (rangesOf === undefined) return;
    for (const key of state.keysIn({ bucket, before })) {
      const entries = this.format.unpack(state.peek(bucket, key) as unknown[]);
      yield* entries.filter(({ timeMs }) => timeMs < watermarkMs).flatMap(rangesOf);
    }
  }

  get #firstPage(): FirstPage {
    if (this.#page !== undefined) return this.#page;
    const key = this.state.firstKey({ bucket: this.bucket });
    if (key === undefined) return (this.#page = { key, timeMs: Infinity, place: "" });
    return (this.#page = { key, timeMs: numberAt(key), place: key.slice(numberEnd(key)) });
  }

  #open(key: string): void {
    const cell = this.state.cell<unknown[]>(this.bucket, key);
    for (const entry of this.format.unpack(cell.value as unknown[])) this.add(entry);
    cell.set(undefined);
    this.#page = undefined;
  }
}

function compare(a: Placed, b: Placed): number {
  return a.timeMs - b.timeMs || (a.place < b.place ? -1 : a.place > b.place ? 1 : 0);
}
