import type { SortedKeys } from "../../log/sorted-keys.js";
import type { StepState } from "../runtime/step-state.js";
import type { Span } from "../windows/window.js";
import { LATENESS } from "./cutoff.js";

export interface Window extends Span {
  readonly bucket: string;
}

/** The fixed windows that have state, in order of end and then start. Each is a bucket of keys. */
export class WindowBuckets {
  readonly #buckets: SortedKeys;
  /** The windows that this batch has met, by their ends, so that each is one object. */
  readonly #met = new Map<number, Window[]>();

  constructor(
    private readonly state: StepState,
    private readonly canShareEnds: boolean,
  ) {
    this.#buckets = state.storedBucketsBy(isBefore);
    this.#buckets.delete(LATENESS);
  }

  /** The first window, or the first after a bucket's name. */
  first(after?: string): Window | undefined {
    const bucket = after === undefined ? this.#buckets.first() : this.#buckets.after(after);
    return bucket === undefined ? undefined : this.find(windowIn(bucket));
  }

  /** From the first, or from after a bucket's name, through those that end at a time. */
  *through(endMs: number, after?: string): Generator<Window> {
    for (let w = this.first(after); w && w.endMs <= endMs; w = this.first(w.bucket)) yield w;
  }

  /** The window for these bounds, whether or not it has state. */
  find({ startMs, endMs }: Span): Window {
    let sameEnd = this.#met.get(endMs);
    if (sameEnd === undefined) this.#met.set(endMs, (sameEnd = []));
    for (const window of sameEnd) {
      if (window.startMs === startMs || !this.canShareEnds) return window;
    }
    const window = this.#named(startMs, endMs);
    sameEnd.push(window);
    return window;
  }

  add({ bucket }: Window): void {
    if (!this.state.isStored(bucket)) this.#buckets.add(bucket);
  }

  drop({ bucket, endMs }: Window): void {
    this.state.dropBucket(bucket);
    this.#buckets.delete(bucket);
    const others = this.#met.get(endMs)?.filter((window) => window.bucket !== bucket) ?? [];
    if (others.length > 0) this.#met.set(endMs, others);
    else this.#met.delete(endMs);
  }

  #named(startMs: number, endMs: number): Window {
    const bucket = `${startMs}:${endMs}`;
    if (this.canShareEnds || this.state.isStored(bucket)) return { startMs, endMs, bucket };
    // If a zone's rules have changed since a window was opened, it keeps the start that it had.
    const next = this.#buckets.after(afterEnd(endMs - 1));
    return next !== undefined && endOf(next) === endMs
      ? windowIn(next)
      : { startMs, endMs, bucket };
  }
}

/** The window that a bucket's name stands for. */
export function windowIn(bucket: string): Window {
  return { startMs: startOf(bucket), endMs: endOf(bucket), bucket };
}

/** A name that sorts just after those of the windows that end at this time. */
export function afterEnd(endMs: number): string {
  return `${Infinity}:${endMs}`;
}

export function isBefore(bucket: string, other: string): boolean {
  const endMs = endOf(bucket);
  const otherEndMs = endOf(other);
  return endMs < otherEndMs || (endMs === otherEndMs && startOf(bucket) < startOf(other));
}

function startOf(bucket: string): number {
  return Number(bucket.slice(0, bucket.indexOf(":")));
}

function endOf(bucket: string): number {
  return bucket === LATENESS ? Infinity : Number(bucket.slice(bucket.indexOf(":") + 1));
}
