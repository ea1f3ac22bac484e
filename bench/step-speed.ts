import { count, type KeyedStream, type Sink, type Stream, tumbling } from "../src/index.js";
import { BATCH_EVENTS } from "./batches.js";
import { bodiesOf, type Event, job, jobTo, START_MS } from "./keyed-job.js";
import { atLeast, check, type Figure, median, type Section } from "./measure.js";
import { MemoryRun } from "./memory-run.js";
import { STEPS as CHANGES, TWO_STEPS } from "./steps/changes.js";
import { STEPS as JOINS } from "./steps/joins.js";
import { STEPS as ORDER } from "./steps/order.js";
import { STEPS as WINDOWS } from "./steps/windows.js";

type Steps = (events: KeyedStream<string, Event>) => Stream<unknown>;

export const STEPS: Record<string, Steps> = {
  ...ORDER,
  ...WINDOWS,
  ...JOINS,
  ...CHANGES,
  ...TWO_STEPS,
};

export const tumblingCount: Steps = (events) =>
  events.window(tumbling("1m")).aggregate("step", { events: count() });

const BATCHES = 130;
const KEYS = 1000;
const ROUNDS = 3;

/** An event each millisecond, with the keys by turns, so that every batch changes every key. */
const INPUT = Array.from({ length: BATCHES }, (_, batch) =>
  bodiesOf(BATCH_EVENTS, (index) => ({
    key: `device-${index % KEYS}`,
    at: START_MS + batch * BATCH_EVENTS + index,
  })),
);

/** With `isLogged` false the sink only counts its rows, so that the time is the step's own. */
export async function microsecondsPerEvent(steps: Steps, isLogged = false): Promise<number> {
  let rows = 0;
  const counter: Sink<unknown> = {
    name: "counter",
    takesDeletes: true,
    open: () => ({
      prepare: (given) => void (rows += given.length),
      write: () => Promise.resolve(),
    }),
  };
  const run = new MemoryRun(isLogged ? job(steps, () => rows++, 0) : jobTo(counter, steps, 0));
  const before = process.cpuUsage();
  for (const bodies of INPUT) await run.receive(bodies);
  await run.finish();
  const { user, system } = process.cpuUsage(before);
  check(rows > 0, "A step");
  return (user + system) / (BATCHES * BATCH_EVENTS);
}

/** A shared machine's speed drifts, so the two take turns. */
async function shareOfSpeed(steps: Steps, isLogged: boolean): Promise<number> {
  const shares: number[] = [];
  for (let round = 0; round < ROUNDS; round++) {
    const yardstick = await microsecondsPerEvent(tumblingCount, isLogged);
    shares.push(yardstick / (await microsecondsPerEvent(steps, isLogged)));
  }
  return median(shares);
}

export const stepSpeed: Section = async () => {
  const figures: Figure[] = [];
  for (const [name, steps] of Object.entries(STEPS)) {
    const [alone, logged] = [await shareOfSpeed(steps, false), await shareOfSpeed(steps, true)];
    const isTwo = name in TWO_STEPS;
    const each = isTwo ? 2 * alone : alone;
    const ofEach = isTwo ? `, which is ${each.toFixed(2)} for each step` : "";
    figures.push({
      measure: `${name}${isTwo ? " (two steps)" : ""}, against a tumbling count`,
      result: `${alone.toFixed(2)} of its speed${ofEach}; ${logged.toFixed(2)} with the rows logged and delivered`,
      target: atLeast(each, 0.25),
    });
  }
  return figures;
};
