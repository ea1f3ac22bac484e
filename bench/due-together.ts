import { count, type KeyedStream, session, type Stream, tumbling } from "../src/index.js";
import { BATCH_EVENTS } from "./batches.js";
import { bodiesOf, type Event, job, START_MS } from "./keyed-job.js";
import { atMost, check, type Figure, median, type Section } from "./measure.js";
import { MemoryRun } from "./memory-run.js";

/** A job that keeps an entry for every event, and in the end has given one row for each. */
export interface Load {
  readonly name: string;
  steps(events: KeyedStream<string, Event>): Stream<unknown>;
  eventOf(index: number): Event;
}

const seconds: Load["steps"] = (events) =>
  events.window(tumbling("1s")).aggregate("seconds", { events: count() });
/** The stride is prime, so keys are distinct and do not come in order. */
const keyOf = (index: number): string => `device-${(index * 7919) % 1_000_003}`;
const ownKey = (index: number): Event => ({ key: keyOf(index), at: START_MS + index });

export const LOADS: readonly Load[] = [
  { name: "keys of one window", steps: seconds, eventOf: (i) => ({ key: keyOf(i), at: START_MS }) },
  {
    name: "keys in windows of a thousand",
    steps: seconds,
    eventOf: (i) => ({ key: keyOf(i % 1000), at: START_MS + i }),
  },
  {
    name: "windows of one key",
    steps: seconds,
    eventOf: (i) => ({ key: "one", at: START_MS + 1000 * i }),
  },
  {
    name: "sessions",
    steps: (events) => events.window(session("1s")).aggregate("visits", { events: count() }),
    eventOf: ownKey,
  },
  {
    name: "timers",
    steps: (events) =>
      events.process("timers", {
        onEvent: (_, { setTimer }) => setTimer("later", START_MS + 86_400_000),
        onTimer: (_, { key }) => [key],
      }),
    eventOf: ownKey,
  },
  {
    name: "entries of `dedupe`",
    steps: (events) => events.dedupe("once", { within: "1s" }),
    eventOf: ownKey,
  },
  {
    name: "unmatched events of a join's one key",
    steps: (events) =>
      events.join(
        "pairs",
        events.filter(() => false),
        { within: "1s", type: "left" },
      ),
    eventOf: () => ({ key: "one", at: START_MS }),
  },
];

/** The processor time that the end of the input takes, when all entries fall due at once. */
export async function processorMsToClose(load: Load, entries: number): Promise<number> {
  let rows = 0;
  const run = new MemoryRun(
    job(
      (events) => load.steps(events),
      () => rows++,
    ),
  );
  for (let sent = 0; sent < entries; sent += BATCH_EVENTS) {
    await run.receive(bodiesOf(BATCH_EVENTS, (index) => load.eventOf(sent + index)));
  }
  const before = process.cpuUsage();
  await run.finish();
  const { user, system } = process.cpuUsage(before);
  check(rows === entries, `${entries} ${load.name}`);
  return (user + system) / 1000;
}

export const dueTogether: Section = async () => {
  const figures: Figure[] = [];
  for (const load of LOADS) {
    // One collection more or less moves so short a run by a tenth.
    const small: number[] = [];
    for (let run = 0; run < 3; run++) small.push(await processorMsToClose(load, 100_000));
    const smallMs = median(small);
    const largeMs = await processorMsToClose(load, 1_000_000);
    figures.push({
      measure: `1,000,000 ${load.name} due at once against 100,000, in a 512 MB heap`,
      result: `${(largeMs / smallMs).toFixed(1)} times, ${(largeMs / 1000).toFixed(1)} s`,
      target: atMost(largeMs / smallMs, 12),
    });
  }
  return figures;
};
