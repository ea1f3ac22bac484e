/** Whether one key sorts before another. */
export type IsBefore = (a: string, b: string) => boolean;

const MAX_CHUNK_KEYS = 128;

const byText: IsBefore = (a, b) => a < b;

/**
 * A set of keys in order, kept as short sorted chunks. A copy shares the chunks until it changes
 * them, so a batch can have an order of its own at the cost of one pointer for each chunk.
 */
export class SortedKeys {
  /** None is empty, from `#start` on. */
  #chunks: string[][] = [];
  /** How many chunks have left from the front. Moving the rest up each time would be quadratic. */
  #start = 0;
  /** Each chunk's last key. */
  #lasts: string[] = [];
  /** Whether each chunk is this set's alone, and so may be changed in place. */
  #isOwn: boolean[] = [];
  readonly #isBefore: IsBefore;
  /** Where the last search ended: a chunk, and a place in it. It may since have gone stale. */
  #index = 0;
  #at = 0;

  /** By default keys sort as `Array.prototype.sort` sorts text: by their UTF-16 units. */
  constructor(keys: Iterable<string> = [], isBefore = byText) {
    this.#isBefore = isBefore;
    const sorted = [...keys].sort(
      isBefore === byText ? undefined : (a, b) => (isBefore(a, b) ? -1 : 1),
    );
    for (let at = 0; at < sorted.length; at += MAX_CHUNK_KEYS / 2) {
      this.#insertChunk(this.#chunks.length, sorted.slice(at, at + MAX_CHUNK_KEYS / 2));
    }
  }

  copy(): SortedKeys {
    const copy = new SortedKeys([], this.#isBefore);
    copy.#chunks = this.#chunks.slice(this.#start);
    copy.#lasts = this.#lasts.slice(this.#start);
    copy.#isOwn = this.#isOwn.fill(false).slice(this.#start);
    return copy;
  }

  /** The set must not change meanwhile. */
  *[Symbol.iterator](): Generator<string> {
    for (const chunk of this.#chunks) yield* chunk;
  }

  /** The first key at or after `from`, or the first of all. */
  first(from?: string): string | undefined {
    if (from === undefined) return this.#chunks[this.#start]?.[0];
    return this.#seek(from)?.[this.#at];
  }

  /** The first key after this one. */
  after(key: string): string | undefined {
    const chunk = this.#seek(key);
    if (chunk?.[this.#at] !== key) return chunk?.[this.#at];
    if (++this.#at < chunk.length) return chunk[this.#at];
    this.#at = 0;
    return this.#chunks[++this.#index]?.[0];
  }

  /** The last key before `before`, or the last of all. */
  last(before?: string): string | undefined {
    const chunk = before === undefined ? undefined : this.#seek(before);
    if (chunk === undefined) return this.#lasts.at(-1);
    if (this.#at > 0) return chunk[this.#at - 1];
    return this.#index > this.#start ? this.#lasts[this.#index - 1] : undefined;
  }

  add(key: string): void {
    const count = this.#chunks.length;
    if (count === 0) return this.#insertChunk(0, [key]);
    // Keys that begin with a time mostly come in order.
    const isLast = this.#isBefore(this.#lasts[count - 1]!, key);
    if (!isLast && this.#seek(key)?.[this.#at] === key) return;
    const index = isLast ? count - 1 : this.#index;
    const chunk = this.#own(index);
    if (isLast) chunk.push(key);
    else chunk.splice(this.#at, 0, key);
    if (chunk.length > MAX_CHUNK_KEYS) {
      this.#insertChunk(index + 1, chunk.splice(MAX_CHUNK_KEYS / 2));
    }
    this.#lasts[index] = chunk[chunk.length - 1]!;
  }

  delete(key: string): void {
    // And they mostly leave in order.
    const isFirst = this.first() === key;
    if (!isFirst && this.#seek(key)?.[this.#at] !== key) return;
    const index = isFirst ? this.#start : this.#index;
    const chunk = this.#own(index);
    if (isFirst) chunk.shift();
    else chunk.splice(this.#at, 1);
    if (chunk.length === 0) return this.#removeChunk(index);
    // Without this, scattered deletions would leave a chunk for every key.
    if (chunk.length + (this.#chunks[index + 1]?.length ?? Infinity) <= MAX_CHUNK_KEYS / 2) {
      chunk.push(...this.#chunks[index + 1]!);
      this.#removeChunk(index + 1);
    }
    this.#lasts[index] = chunk[chunk.length - 1]!;
  }

  /** Moves to the first key at or after this one, and gives its chunk if there is such a key. */
  #seek(key: string): readonly string[] | undefined {
    let chunk = this.#chunks[this.#index];
    if (chunk !== undefined && this.#isPlaceOf(key, chunk)) return chunk;
    chunk = this.#chunks[(this.#index = this.#placeIn(this.#lasts, key, this.#start))];
    this.#at = chunk === undefined ? 0 : this.#placeIn(chunk, key);
    return chunk;
  }

  /** A search is often for the place of the last, as when a key is looked for and then added. */
  #isPlaceOf(key: string, chunk: readonly string[]): boolean {
    const at = this.#at;
    if (at >= chunk.length) return false;
    if (chunk[at] === key) return true;
    return at > 0 && this.#isBefore(chunk[at - 1]!, key) && !this.#isBefore(chunk[at]!, key);
  }

  /** How many of these sorted keys are before this one. */
  #placeIn(keys: readonly string[], key: string, low = 0): number {
    const isBefore = this.#isBefore;
    let high = keys.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (isBefore(keys[middle]!, key)) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  #own(index: number): string[] {
    if (this.#isOwn[index]) return this.#chunks[index]!;
    this.#isOwn[index] = true;
    return (this.#chunks[index] = this.#chunks[index]!.slice());
  }

  #insertChunk(index: number, chunk: string[]): void {
    this.#chunks.splice(index, 0, chunk);
    this.#lasts.splice(index, 0, chunk[chunk.length - 1]!);
    this.#isOwn.splice(index, 0, true);
  }

  #removeChunk(index: number): void {
    const lists = [this.#chunks, this.#lasts, this.#isOwn];
    if (index > this.#start) return lists.forEach((list) => list.splice(index, 1));
    if (2 * ++this.#start < this.#chunks.length) return;
    for (const list of lists) list.splice(0, this.#start);
    this.#start = 0;
  }
}
