import type { Bucket } from "../../log/packed-bucket.js";
import {
  bucketBytes,
  cellBytes,
  type Cells,
  type StateRange,
  type StepChanges,
  type StepData,
} from "../../log/step-data.js";
import { decodeValue, encodeValue } from "../../values/storable.js";

/** One stored value, good until the batch ends. Undefined means that there is none. */
export class Cell<T> {
  isChanged = false;
  value: T | undefined;

  /** It keeps the committed text, since in a large state each look-up misses the cache. */
  constructor(readonly committed: string | undefined) {
    this.value = committed === undefined ? undefined : (decodeValue(committed) as T);
  }

  /** Call this even after changing `value` in place, or the change is not logged. */
  set(value: T | undefined): void {
    this.value = value;
    this.isChanged = true;
  }
}

/** A step's state during one batch: an overlay that leaves the committed data untouched. */
export class StepState {
  /** How many bytes the changes that were last taken would add; negative if they free some. */
  growthBytes = 0;
  /** How many cells this batch has opened. Each stays in memory until it ends. */
  openCells = 0;
  readonly step: string;
  readonly #committed: StepData;
  readonly #overlay = new Map<string, Map<string, Cell<unknown>>>();
  readonly #dropped = new Set<string>();

  constructor(step: string, committed: StepData) {
    this.step = step;
    this.#committed = committed;
  }

  /** Brings these cells into memory. State that is kept there has them already, and asks for none. */
  load(ranges: () => Iterable<StateRange>): Promise<void> | undefined {
    return this.#committed.load?.(ranges());
  }

  cell<T>(bucket: string, key: string): Cell<T> {
    let cells = this.#overlay.get(bucket);
    if (cells === undefined) this.#overlay.set(bucket, (cells = new Map<string, Cell<unknown>>()));
    let cell = cells.get(key);
    if (cell === undefined) {
      cells.set(key, (cell = new Cell(this.#stored(bucket)?.get(key))));
      this.openCells++;
    }
    return cell as Cell<T>;
  }

  /** Reads a value without keeping it decoded, for passes over a whole bucket. */
  peek<T>(bucket: string, key: string): T | undefined {
    const cell = this.#overlay.get(bucket)?.get(key);
    if (cell !== undefined) return cell.value as T | undefined;
    const text = this.#stored(bucket)?.get(key);
    return text === undefined ? undefined : (decodeValue(text) as T);
  }

  /** In no particular order. */
  keys(bucket: string): string[] {
    const overlay = this.#overlay.get(bucket);
    const keys: string[] = [];
    for (const key of this.#stored(bucket)?.keys() ?? []) if (!overlay?.has(key)) keys.push(key);
    for (const [key, cell] of overlay ?? []) if (cell.value !== undefined) keys.push(key);
    return keys;
  }

  /** The buckets that there were when the batch began. */
  storedBuckets(): string[] {
    return [...this.#committed.buckets.keys()];
  }

  dropBucket(bucket: string): void {
    this.#overlay.delete(bucket);
    if (this.#committed.buckets.has(bucket)) this.#dropped.add(bucket);
  }

  /** What this batch changed, or undefined if nothing. Ends the batch. */
  takeChanges(watermarkMs = this.#committed.watermarkMs): StepChanges | undefined {
    const what = `the state of step "${this.step}"`;
    const buckets: [string, Cells][] = [];
    this.growthBytes = 0;
    for (const name of this.#dropped)
      this.growthBytes -= bucketBytes(this.#committed.buckets.get(name));
    for (const [name, cells] of this.#overlay) {
      const changed: (string | null)[] = [];
      for (const [key, cell] of cells) {
        if (!cell.isChanged) continue;
        const text = cell.value === undefined ? undefined : encodeValue(cell.value, what);
        if (text === cell.committed) continue;
        changed.push(key, text ?? null);
        this.growthBytes += cellBytes(key, text) - cellBytes(key, cell.committed);
      }
      if (changed.length > 0) buckets.push([name, changed]);
    }
    const droppedBuckets = [...this.#dropped];
    this.#overlay.clear();
    this.openCells = 0;
    this.#dropped.clear();
    const isSame = watermarkMs === this.#committed.watermarkMs;
    if (isSame && buckets.length === 0 && droppedBuckets.length === 0) return undefined;
    return { step: this.step, watermarkMs, droppedBuckets, buckets };
  }

  #stored(bucket: string): Bucket | undefined {
    return this.#dropped.has(bucket) ? undefined : this.#committed.buckets.get(bucket);
  }
}
