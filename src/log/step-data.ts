import { keepBucketOrder, keepOrder } from "./key-order.js";
import { type Bucket, PackedBucket } from "./packed-bucket.js";

/** What a step's stored state means. New code may continue it only if this still fits. */
export interface StepShape {
  /** The kind of step and its window. No migration can change it. */
  readonly layout: string;
  /** Each aggregate's name and kind, in the order in which accumulators are stored. */
  readonly columns: readonly (readonly [name: string, kind: string])[];
  readonly version: number;
  /** How the cells are laid out, if not as in format 1. The user's `version` is apart from it. */
  readonly format?: number;
}

/**
 * A step's committed state. Cells stay encoded in memory: that is compact, lets no callback reach
 * committed values, and makes a warm shard behave exactly as one that has just recovered.
 */
export interface StepData {
  shape: StepShape;
  watermarkMs: number;
  readonly buckets: Map<string, Bucket>;
  /** An estimate of the memory that the buckets take, apart from indexes. */
  bytes: number;
  /**
   * Present only if some cells are kept outside memory. It brings these in with `applyChanges`,
   * each range before it takes the next, since an index's cells say which others are needed.
   */
  readonly load?: (ranges: Iterable<StateRange>) => Promise<void>;
}

/** The cells of a bucket from one key up to another, which is left out. An absent end is open. */
export interface StateRange {
  readonly bucket: string;
  readonly from?: string;
  readonly before?: string;
  /** Only so many cells, from the first on. */
  readonly limit?: number;
}

/** Keys and encoded values by turns. A null value deletes the cell. */
export type Cells = readonly (string | null)[];

export interface StepChanges {
  readonly step: string;
  /** Present when the step is new or has been migrated. */
  readonly shape?: StepShape;
  readonly watermarkMs: number;
  /** These go before `buckets` is applied. */
  readonly droppedBuckets: readonly string[];
  readonly buckets: readonly (readonly [name: string, cells: Cells])[];
}

const CELL_OVERHEAD_BYTES = 80;
/** Up to about this size a Map stays in the processor's cache, and is the quicker. */
const PACK_ABOVE_CELLS = 30_000;

export function emptyStep(shape: StepShape): StepData {
  return { shape, watermarkMs: -Infinity, buckets: new Map(), bytes: 0 };
}

export function applyChanges(data: StepData, changes: StepChanges): void {
  data.shape = changes.shape ?? data.shape;
  data.watermarkMs = changes.watermarkMs;
  for (const name of changes.droppedBuckets) {
    if (!isIndexBucket(name)) data.bytes -= bucketBytes(data.buckets.get(name));
    data.buckets.delete(name);
    keepBucketOrder(data.buckets, name);
  }
  for (const [name, cells] of changes.buckets) {
    const old = data.buckets.get(name);
    let bucket: Bucket = old ?? new Map<string, string>();
    const isCounted = !isIndexBucket(name);
    for (let index = 0; index < cells.length; index += 2) {
      const key = cells[index] as string;
      const value = cells[index + 1] as string | null;
      if (isCounted) data.bytes += cellBytes(key, value) - cellBytes(key, bucket.get(key));
      if (value === null) bucket.delete(key);
      else bucket.set(key, value);
    }
    if (bucket.size > PACK_ABOVE_CELLS && bucket instanceof Map) bucket = new PackedBucket(bucket);
    keepOrder(old, bucket, cells);
    if (bucket.size > 0) data.buckets.set(name, bucket);
    else data.buckets.delete(name);
    if (old === undefined || bucket.size === 0) keepBucketOrder(data.buckets, name);
  }
}

/**
 * A bucket whose name starts with "#" only helps a step to find its other cells. It is left out of
 * the step's size, as it was when indexes were kept beside the state: otherwise a pipeline that
 * fitted `maxStateBytes` could stop fitting merely by being converted.
 */
export function isIndexBucket(name: string): boolean {
  return name.startsWith("#");
}

export function bucketBytes(bucket: Bucket | undefined): number {
  let bytes = 0;
  for (const [key, value] of bucket ?? []) bytes += cellBytes(key, value);
  return bytes;
}

export function cellBytes(key: string, value: string | null | undefined): number {
  return value == null ? 0 : CELL_OVERHEAD_BYTES + key.length + value.length;
}
