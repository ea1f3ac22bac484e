import type { BatchRun } from "./batch-run.js";
import type { Bounds } from "./bounds.js";

/** Bounds widen until a batch uses this share of its allowance, which leaves room for a larger one. */
const AIMED_LOAD = { bytes: 0.25, time: 0.5 };
const MAX_GROWTH = 16;
/** Nothing measures what made a batch fail, so after that bounds wait a while and only double. */
const BATCHES_AFTER_FAILURE = 4;

/** What a shard's recent batches say of how large the next should be. It is kept only in memory. */
export class LearntBounds {
  bounds: Bounds = { takesInput: true, records: Infinity, firings: new Map(), exempt: new Set() };
  #isAfterFailure = false;
  #batchesToWait = 0;

  narrowTo(bounds: Bounds): void {
    this.bounds = bounds;
    this.#isAfterFailure = false;
  }

  narrowAfterFailure(bounds: Bounds): void {
    this.bounds = bounds;
    this.#isAfterFailure = true;
    this.#batchesToWait = BATCHES_AFTER_FAILURE;
  }

  /** Only a bound that the batch reached has been put to the test. */
  widenAfter(run: BatchRun): void {
    const { records, firings } = this.bounds;
    if ((records === Infinity && firings.size === 0) || this.#batchesToWait-- > 0) return;
    // A slow service takes as long for one event as for many, so after a failure time says nothing.
    const byTime = this.#isAfterFailure ? 2 : AIMED_LOAD.time / run.load.time;
    const growth = Math.min(AIMED_LOAD.bytes / run.load.bytes, byTime, MAX_GROWTH);
    if (growth <= 1) return;
    const widened = (bound: number, used = 0): number =>
      used < bound ? bound : Math.ceil(bound * growth);
    this.bounds = {
      ...this.bounds,
      records: widened(records, run.records),
      firings: new Map(
        [...firings].map(([step, bound]) => [step, widened(bound, run.gauges.get(step)?.firings)]),
      ),
    };
  }
}
