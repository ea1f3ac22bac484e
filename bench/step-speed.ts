import { count, type KeyedStream, type Stream, tumbling } from "../src/index.js";
import { BATCH_EVENTS } from "./batches.js";
import { bodiesOf, type Event, job, START_MS } from "./keyed-job.js";
import { atLeast, check, type Figure, median, type Section } from "./measure.js";
import { MemoryRun } from "./memory-run.js";
import { STEPS as CHANGES } from "./steps/changes.js";
import { STEPS as JOINS } from "./steps/joins.js";
import { STEPS as ORDER } from "./steps/order.js";

type Steps = (events: KeyedStream<string, Event>) => Stream<unknown>;

export const STEPS: Record<string, Steps> = { ...ORDER, ...JOINS, ...CHANGES };

export const tumblingCount: Steps = (events) =>
  events.window(tumbling("1m")).aggregate("step", { events: count() });

const BATCHES = 130;
const KEYS = 1000;
const ROUNDS = 5;

/** An event each millisecond, with the keys by turns, so that every batch changes every key. */
const INPUT = Array.from({ length: BATCHES }, (_, batch) =>
  bodiesOf(BATCH_EVENTS, (index) => ({
    key: `device-${index % KEYS}`,
    at: START_MS + batch * BATCH_EVENTS + index,
  })),
);

export async function microsecondsPerEvent(steps: Steps): Promise<number> {
  let rows = 0;
  const run = new MemoryRun(job(steps, () => rows++, 0));
  const before = process.cpuUsage();
  for (const bodies of INPUT) await run.receive(bodies);
  await run.finish();
  const { user, system } = process.cpuUsage(before);
  check(rows > 0, "A step");
  return (user + system) / (BATCHES * BATCH_EVENTS);
}

export const stepSpeed: Section = async () => {
  const figures: Figure[] = [];
  for (const [name, steps] of Object.entries(STEPS)) {
    const [ratios, costs]: [number[], number[]] = [[], []];
    for (let round = 0; round < ROUNDS; round++) {
      const yardstick = await microsecondsPerEvent(tumblingCount);
      const cost = await microsecondsPerEvent(steps);
      ratios.push(yardstick / cost);
      costs.push(cost);
    }
    figures.push({
      measure: `${name}, against a tumbling count`,
      result: `${median(ratios).toFixed(2)} of its speed, ${median(costs).toFixed(1)} µs an event`,
      target: atLeast(median(ratios), 0.25),
    });
  }
  return figures;
};
