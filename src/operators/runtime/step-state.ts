import { bucketOrderOf, offerOrder, orderOf } from "../../log/key-order.js";
import type { Bucket } from "../../log/packed-bucket.js";
import type { IsBefore, SortedKeys } from "../../log/sorted-keys.js";
import {
  bucketBytes,
  cellBytes,
  type Cells,
  isIndexBucket,
  type StateRange,
  type StepChanges,
  type StepData,
} from "../../log/step-data.js";
import { decodeValue, encodeValue } from "../../values/storable.js";

const DIGIT_1 = "1".charCodeAt(0);
const DIGIT_9 = "9".charCodeAt(0);
const LEADING_NUMBER = /^\[+(\d+),/;
const UNREAD = Symbol("unread");

/** What a batch has opened of one bucket. */
class OpenBucket {
  readonly cells = new Map<string, Cell<unknown>>();
  /** The keys that have a value now. Absent until the batch asks for them in order. */
  order: SortedKeys | undefined = undefined;
}

/** One stored value, good until the batch ends. Undefined means that there is none. */
export class Cell<T> {
  isChanged = false;
  /** Many cells are replaced or deleted unread, so the text is decoded only when it is asked for. */
  #value: T | undefined | typeof UNREAD;

  /** It keeps the committed text, since in a large state each look-up misses the cache. */
  constructor(
    private readonly bucket: OpenBucket,
    readonly key: string,
    readonly committed: string | undefined,
  ) {
    this.#value = committed === undefined ? undefined : UNREAD;
  }

  get value(): T | undefined {
    if (this.#value === UNREAD) this.#value = decodeCell(this.committed as string) as T;
    return this.#value;
  }

  /** The whole number that an array begins with, at any depth, if that spares decoding the rest. */
  get leadingNumber(): number | undefined {
    const match = this.#value === UNREAD ? LEADING_NUMBER.exec(this.committed as string) : null;
    return match ? Number(match[1]) : undefined;
  }

  get isEmpty(): boolean {
    return this.#value === undefined;
  }

  /** Call this even after changing `value` in place, or the change is not logged. */
  set(value: T | undefined): void {
    if (value === undefined) this.bucket.order?.delete(this.key);
    else if (this.isEmpty) this.bucket.order?.add(this.key);
    this.#value = value;
    this.isChanged = true;
  }
}

/** A step's state during one batch: an overlay that leaves the committed data untouched. */
export class StepState {
  /** How many bytes the changes that were last taken would add; negative if they free some. */
  growthBytes = 0;
  /** How many cells this batch has opened. Each stays in memory until it ends. */
  openCells = 0;
  watermarkMs: number;
  readonly step: string;
  readonly #committed: StepData;
  readonly #overlay = new Map<string, OpenBucket>();
  readonly #dropped = new Set<string>();

  constructor(step: string, committed: StepData) {
    this.step = step;
    this.watermarkMs = committed.watermarkMs;
    this.#committed = committed;
  }

  /** Brings these cells into memory. State that is kept there has them already, and asks for none. */
  load(ranges: () => Iterable<StateRange>): Promise<void> | undefined {
    return this.#committed.load?.(this.#forgettingOrders(ranges()));
  }

  cell<T>(bucket: string, key: string): Cell<T> {
    const open = this.#open(bucket);
    let cell = open.cells.get(key);
    if (cell === undefined) {
      open.cells.set(key, (cell = new Cell(open, key, this.#stored(bucket)?.get(key))));
      this.openCells++;
    }
    return cell as Cell<T>;
  }

  /** Reads a value without keeping it decoded, for passes over a whole bucket. */
  peek<T>(bucket: string, key: string): T | undefined {
    const cell = this.#overlay.get(bucket)?.cells.get(key);
    if (cell !== undefined) return cell.value as T | undefined;
    const text = this.#stored(bucket)?.get(key);
    return text === undefined ? undefined : (decodeCell(text) as T);
  }

  /** In no particular order. */
  keys(bucket: string): string[] {
    const overlay = this.#overlay.get(bucket)?.cells;
    const keys: string[] = [];
    for (const key of this.#stored(bucket)?.keys() ?? []) if (!overlay?.has(key)) keys.push(key);
    for (const [key, cell] of overlay ?? []) if (!cell.isEmpty) keys.push(key);
    return keys;
  }

  /** The least key in the range that has a value. Keys sort by their UTF-16 units, as `<` does. */
  firstKey({ bucket, from, before }: StateRange): string | undefined {
    return ifBefore(this.#orderOf(bucket).first(from), before);
  }

  /** The greatest key in the range that has a value. */
  lastKey({ bucket, from, before }: Omit<StateRange, "limit">): string | undefined {
    const key = this.#orderOf(bucket).last(before);
    return key !== undefined && from !== undefined && key < from ? undefined : key;
  }

  /** In order. Cells may be set and deleted meanwhile: each key is the next one at that moment. */
  *keysIn(range: StateRange): Generator<string, void> {
    let key = this.firstKey(range);
    for (let left = range.limit ?? Infinity; key !== undefined && left > 0; left--) {
      yield key;
      key = ifBefore(this.#orderOf(range.bucket).after(key), range.before);
    }
  }

  /** A bucket as it was when the batch began, still encoded. Later batches do not change it. */
  committedCopy(bucket: string): { keys: string[]; texts: string[] } {
    const cells = this.#committed.buckets.get(bucket) ?? new Map<string, string>();
    const texts = cells instanceof Map ? [...cells.values()] : Array.from(cells, (cell) => cell[1]);
    return { keys: [...cells.keys()], texts: texts as string[] };
  }

  /** The names of the buckets that there were when the batch began, in a set of the caller's own. */
  storedBucketsBy(isBefore: IsBefore): SortedKeys {
    return bucketOrderOf(this.#committed.buckets, isBefore).copy();
  }

  isStored(bucket: string): boolean {
    return this.#stored(bucket) !== undefined;
  }

  dropBucket(bucket: string): void {
    this.#overlay.delete(bucket);
    if (this.#committed.buckets.has(bucket)) this.#dropped.add(bucket);
  }

  /** What this batch changed, or undefined if nothing. Ends the batch. */
  takeChanges(watermarkMs = this.watermarkMs): StepChanges | undefined {
    const what = `the state of step "${this.step}"`;
    const buckets: [string, Cells][] = [];
    this.growthBytes = 0;
    for (const name of this.#dropped) {
      if (!isIndexBucket(name)) this.growthBytes -= bucketBytes(this.#committed.buckets.get(name));
    }
    for (const [name, { cells, order }] of this.#overlay) {
      const changed: (string | null)[] = [];
      const isCounted = !isIndexBucket(name);
      for (const cell of cells.values()) {
        if (!cell.isChanged) continue;
        const { key, value } = cell;
        const text = value === undefined ? undefined : encodeCell(value, what);
        if (text === cell.committed) continue;
        changed.push(key, text ?? null);
        if (isCounted) this.growthBytes += cellBytes(key, text) - cellBytes(key, cell.committed);
      }
      if (changed.length === 0) continue;
      buckets.push([name, changed]);
      if (order) offerOrder(changed, orderOf(this.#stored(name)), order);
    }
    const droppedBuckets = [...this.#dropped];
    this.#overlay.clear();
    this.openCells = 0;
    this.#dropped.clear();
    const isSame = watermarkMs === this.#committed.watermarkMs;
    if (isSame && buckets.length === 0 && droppedBuckets.length === 0) return undefined;
    return { step: this.step, watermarkMs, droppedBuckets, buckets };
  }

  #open(bucket: string): OpenBucket {
    let open = this.#overlay.get(bucket);
    if (open === undefined) this.#overlay.set(bucket, (open = new OpenBucket()));
    return open;
  }

  #orderOf(bucket: string): SortedKeys {
    const open = this.#open(bucket);
    if (open.order !== undefined) return open.order;
    const order = orderOf(this.#stored(bucket)).copy();
    for (const [key, cell] of open.cells) {
      if (cell.isEmpty) order.delete(key);
      else if (cell.committed === undefined) order.add(key);
    }
    return (open.order = order);
  }

  /** An order that was made before a range was loaded lacks its keys. */
  *#forgettingOrders(ranges: Iterable<StateRange>): Generator<StateRange> {
    for (const range of ranges) {
      yield range;
      this.#open(range.bucket).order = undefined;
    }
  }

  #stored(bucket: string): Bucket | undefined {
    return this.#dropped.has(bucket) ? undefined : this.#committed.buckets.get(bucket);
  }
}

function ifBefore(key: string | undefined, before: string | undefined): string | undefined {
  return key !== undefined && before !== undefined && key >= before ? undefined : key;
}

/** An index's cells mostly hold a whole number, which is quicker to write and read without JSON. */
function encodeCell(value: unknown, what: string): string {
  return Number.isSafeInteger(value) && (value as number) > 0
    ? String(value)
    : encodeValue(value, what);
}

function decodeCell(text: string): unknown {
  const first = text.charCodeAt(0);
  return first >= DIGIT_1 && first <= DIGIT_9 ? Number(text) : decodeValue(text);
}
