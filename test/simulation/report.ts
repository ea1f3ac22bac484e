import { COUNTED, type Counts } from "./coverage.js";
import type { Run } from "./simulate.js";

/** `run` must have been traced. */
export function describeRun(seed: number, { scenario, failure, trace }: Run, steps = 40): string {
  const settings = JSON.stringify(scenario, (_, value) => (value === Infinity ? "never" : value));
  return [
    `Seed ${seed}: ${settings}`,
    ...(trace.length > steps ? [`     ... ${trace.length - steps} earlier steps`] : []),
    ...trace.slice(-steps),
    failure ? `Seed ${seed} FAILED "${failure.invariant}": ${failure.message}` : "It passed.",
    `Replay it with: npm run simulate -- --seed ${seed}`,
  ].join("\n");
}

export function describeCounts(counts: Counts): string {
  const figure = (count = 0) => count.toLocaleString("en-US").padStart(12);
  return COUNTED.map((name) => `${figure(counts[name])}  ${name}`).join("\n");
}
