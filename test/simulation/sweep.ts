import { setImmediate } from "node:timers/promises";
import { addCounts, type Counts } from "./coverage.js";
import { describeRun } from "./report.js";
import { type Failure, simulate } from "./simulate.js";

export interface SweepOptions {
  readonly from: number;
  readonly seeds: number;
  /** The sweep ends at this many. */
  readonly maxFailures: number;
}

export interface Sweep {
  seeds: number;
  steps: number;
  readonly counts: Counts;
  readonly failures: (Failure & { readonly seed: number; readonly report: string })[];
}

/** Runs consecutive seeds. One that fails is run again, this time with a trace. */
export async function sweep({ from, seeds, maxFailures }: SweepOptions): Promise<Sweep> {
  const total: Sweep = { seeds: 0, steps: 0, counts: {}, failures: [] };
  for (let seed = from; seed < from + seeds && total.failures.length < maxFailures; seed++) {
    const { failure, counts, steps } = await simulate(seed);
    total.seeds++;
    total.steps += steps;
    addCounts(total.counts, counts);
    if (failure) {
      const report = describeRun(seed, await simulate(seed, { isTraced: true }));
      total.failures.push({ ...failure, seed, report });
    }
    await setImmediate();
  }
  return total;
}
