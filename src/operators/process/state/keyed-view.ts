import { collectionFrom, type Entry, type Header } from "./links.js";
import { type Lender, View } from "./view.js";

const ITERATOR_PROTOTYPE = Object.getPrototypeOf(Object.getPrototypeOf([].keys())) as object;

/** A Map, Set or object: entries in the order in which they were added, and found by key. */
export abstract class KeyedView extends View {
  /** Of the keys that the call has used, or of all once it is whole. Undefined if there is none. */
  readonly #positions = new Map<unknown, number | undefined>();
  #size: number;

  constructor(header: Header, lender: Lender) {
    super(header, lender);
    this.#size = header.size;
  }

  get size(): number {
    return this.#size;
  }

  whole(): object {
    this.#readAll();
    const entries = [...this.iterate((entry) => entry)];
    return collectionFrom(entries, this.header.kind);
  }

  has(key: unknown): boolean {
    return this.#positionOf(key) !== undefined;
  }

  entry(key: unknown): Entry | undefined {
    const position = this.#positionOf(key);
    return position === undefined ? undefined : (this.#entryAt(position) as Entry);
  }

  put(entry: Entry): void {
    // A Map or Set keeps -0 as 0.
    if (entry[0] === 0) entry[0] = 0;
    let position = this.#positionOf(entry[0]);
    if (position === undefined) {
      this.#positions.set(entry[0], (position = this.end++));
      this.#size++;
    }
    this.slots.set(position, entry);
  }

  delete(key: unknown): boolean {
    const position = this.#positionOf(key);
    if (position === undefined) return false;
    this.#positions.set(key, undefined);
    this.slots.set(position, null);
    this.#size--;
    // Otherwise, finding the oldest entry would pass over all that were deleted before it.
    while (this.start < this.end && this.#isDeleted(this.start)) this.slots.delete(this.start++);
    return true;
  }

  clear(): void {
    this.#positions.clear();
    this.#size = 0;
    this.start = this.end;
    this.isWhole = true;
  }

  /** Like the built-in iterators, it sees changes as it goes, and outlives a `break`. */
  iterate<T>(pick: (entry: Entry) => T): IterableIterator<T> {
    let position = -Infinity;
    const next = (): IteratorResult<T> => {
      if (this.isBetterWhole) this.#readAll();
      for (position = Math.max(position, this.start); position < this.end;) {
        const entry = this.#entryAt(position++);
        if (entry !== null) return { value: pick(entry), done: false };
      }
      position = Infinity;
      return { value: undefined, done: true };
    };
    return Object.assign(Object.create(ITERATOR_PROTOTYPE) as IterableIterator<T>, { next });
  }

  #readAll(): void {
    if (this.isWhole) return;
    for (let position = this.start; position < this.end; position++) this.#entryAt(position);
    this.isWhole = true;
  }

  #positionOf(key: unknown): number | undefined {
    if (!this.lender.isOpen) this.#readAll();
    if (this.isWhole || this.#positions.has(key)) return this.#positions.get(key);
    const position = this.lender.positionOf(this.header, key);
    this.#positions.set(key, position);
    return position;
  }

  #entryAt(position: number): Entry | null {
    const entry = this.slot(position) as Entry | null;
    if (entry !== null) this.#positions.set(entry[0], position);
    return entry;
  }

  #isDeleted(position: number): boolean {
    const slot = this.slots.get(position);
    return (slot === undefined ? this.lender.storedSlot(this.header, position) : slot) === null;
  }
}
