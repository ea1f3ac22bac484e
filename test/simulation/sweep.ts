import { setImmediate } from "node:timers/promises";
import { addCounts, type Counts } from "./coverage.js";
import { type Focus, FOCUSES } from "./focus.js";
import { describeRun } from "./report.js";
import { seedsOf, type Series, seriesOf, startOf } from "./seeds.js";
import { type Failure, simulate } from "./simulate.js";

export interface SweepOptions {
  readonly from: number;
  readonly seeds: number;
  /** Only these among them are run. */
  readonly focus?: Focus | undefined;
  readonly series?: Series | undefined;
  /** The sweep ends at this many. */
  readonly maxFailures: number;
}

export interface Sweep {
  seeds: number;
  steps: number;
  readonly counts: Counts;
  readonly failures: (Failure & { readonly seed: number; readonly report: string })[];
}

/** Runs a range of seeds. One that fails is run again, this time with a trace. */
export async function sweep(options: SweepOptions): Promise<Sweep> {
  const { from, seeds, focus = "any", series, maxFailures } = options;
  const total: Sweep = { seeds: 0, steps: 0, counts: {}, failures: [] };
  for (const seed of seedsOf(from, seeds)) {
    if (total.failures.length >= maxFailures) break;
    if ((series && seriesOf(seed) !== series) || !FOCUSES[focus](startOf(seed).scenario)) continue;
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
