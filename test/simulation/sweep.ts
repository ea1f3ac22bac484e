import { setImmediate } from "node:timers/promises";
import { addCounts, type Counts } from "./coverage.js";
import { type Focus, FOCUSES } from "./focus.js";
import { describeRun } from "./report.js";
import { scenarioOf } from "./scenario-mix.js";
import { type Failure, simulate } from "./simulate.js";
import { SeededRandom } from "./world/random.js";

export interface SweepOptions {
  readonly from: number;
  readonly seeds: number;
  /** Only these among them are run. */
  readonly focus?: Focus | undefined;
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
export async function sweep(options: SweepOptions): Promise<Sweep> {
  const { from, seeds, focus = "any", maxFailures } = options;
  const total: Sweep = { seeds: 0, steps: 0, counts: {}, failures: [] };
  for (let seed = from; seed < from + seeds && total.failures.length < maxFailures; seed++) {
    if (!FOCUSES[focus](scenarioOf(new SeededRandom(seed)))) continue;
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
