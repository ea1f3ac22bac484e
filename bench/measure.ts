import { setTimeout as sleep } from "node:timers/promises";

/** One line of the report. */
export interface Figure {
  readonly measure: string;
  readonly result: string;
  readonly target?: { readonly text: string; readonly isReached: boolean };
}

/** A part of the benchmark. Each runs in a process of its own, so none warms or litters another. */
export type Section = () => Promise<Figure[]>;

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] ?? NaN) + (sorted[Math.ceil(middle)] ?? NaN)) / 2;
}

export async function timeMs(work: () => unknown): Promise<number> {
  const startMs = performance.now();
  await work();
  return performance.now() - startMs;
}

/** Heap and buffers, once garbage is gone. Sections run with --expose-gc. */
export async function liveBytes(): Promise<number> {
  for (let pass = 0; pass < 3; pass++) {
    gc?.();
    // Buffers are freed by another thread.
    await sleep(50);
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

export function atLeast(value: number, bound: number): Figure["target"] {
  return { text: `≥ ${bound}`, isReached: value >= bound };
}

export function atMost(value: number, bound: number, unit = ""): Figure["target"] {
  return { text: `≤ ${bound}${unit}`, isReached: value <= bound };
}

export function perSecond(events: number, ms: number): string {
  return `${Number(((events / ms) * 1000).toPrecision(3)).toLocaleString("en-US")} events/s`;
}

export function megabytes(bytes: number): string {
  return `${(bytes / 2 ** 20).toFixed(1)} MiB`;
}

/** A fast wrong answer is no result. */
export function check(isRight: boolean, contender: string): void {
  if (!isRight) throw new Error(`${contender} gave a wrong answer.`);
}
