/** What a step's stored state means. New code may continue it only if this still fits. */
export interface StepShape {
  /** The kind of step and its window. No migration can change it. */
  readonly layout: string;
  /** Each aggregate's name and kind, in the order in which accumulators are stored. */
  readonly columns: readonly (readonly [name: string, kind: string])[];
  readonly version: number;
}

/**
 * A step's committed state. Cells stay encoded in memory: that is compact, lets no callback reach
 * committed values, and makes a warm shard behave exactly as one that has just recovered.
 */
export interface StepData {
  shape: StepShape;
  watermarkMs: number;
  readonly buckets: Map<string, Map<string, string>>;
  /** An estimate of the memory that the buckets take. */
  bytes: number;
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

export function emptyStep(shape: StepShape): StepData {
  return { shape, watermarkMs: -Infinity, buckets: new Map(), bytes: 0 };
}

export function applyChanges(data: StepData, changes: StepChanges): void {
  data.bytes += growthOf(data, changes);
  data.shape = changes.shape ?? data.shape;
  data.watermarkMs = changes.watermarkMs;
  for (const name of changes.droppedBuckets) data.buckets.delete(name);
  for (const [name, cells] of changes.buckets) {
    const bucket = data.buckets.get(name) ?? new Map<string, string>();
    forEachCell(cells, (key, value) =>
      value === null ? bucket.delete(key) : bucket.set(key, value),
    );
    if (bucket.size > 0) data.buckets.set(name, bucket);
    else data.buckets.delete(name);
  }
}

/** How many bytes the changes would add; negative if they free some. */
export function growthOf(data: StepData, changes: StepChanges): number {
  let growth = 0;
  for (const name of changes.droppedBuckets) {
    data.buckets.get(name)?.forEach((value, key) => (growth -= cellBytes(key, value)));
  }
  const dropped = new Set(changes.droppedBuckets);
  for (const [name, cells] of changes.buckets) {
    const bucket = dropped.has(name) ? undefined : data.buckets.get(name);
    forEachCell(cells, (key, value) => {
      growth += cellBytes(key, value) - cellBytes(key, bucket?.get(key));
    });
  }
  return growth;
}

function forEachCell(cells: Cells, visit: (key: string, value: string | null) => unknown): void {
  for (let index = 0; index < cells.length; index += 2) {
    visit(cells[index] as string, cells[index + 1] as string | null);
  }
}

function cellBytes(key: string, value: string | null | undefined): number {
  return value == null ? 0 : CELL_OVERHEAD_BYTES + key.length + value.length;
}
