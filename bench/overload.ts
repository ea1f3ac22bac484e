import { foreachBatch, type KeyedStream, pipeline, type Stream } from "../src/index.js";
import { bodiesOf, type Event, START_MS } from "./keyed-job.js";
import { atMost, check, type Figure, type Section } from "./measure.js";
import { MemoryRun } from "./memory-run.js";

/** A job whose batches would be huge if nothing bounded them. */
interface Load {
  readonly name: string;
  /** The figure is for ten times this. */
  readonly size: number;
  /** Sends its input, and gives how many rows should come. */
  send(run: MemoryRun, size: number): Promise<number>;
  steps(events: Stream<Event>): Stream<{ readonly rows: number }>;
}

const KILOBYTE = "x".repeat(1000);
const eventsOf = (howMany: number, key: (index: number) => string): Buffer[] =>
  bodiesOf(howMany, (index) => ({ key: key(index), at: START_MS }));
const eachOnce = (events: Stream<Event>): Stream<{ rows: number }> =>
  events.keyBy((e) => e.key).process("each", { onEvent: () => [{ rows: 1 }] });

const LOADS: readonly Load[] = [
  {
    name: "60 batches of 10,000 records wait in a shuffle hub",
    size: 6,
    async send(run, batches) {
      for (let sent = 0; sent < batches; sent++)
        await run.receive(eventsOf(10_000, (i) => `k${i % 100}`));
      return 10_000 * batches;
    },
    steps: eachOnce,
  },
  {
    name: "`flatMap` makes 1,000 copies of each of 1,000 events of 1 KB, before a shuffle",
    size: 100,
    async send(run, events) {
      await run.receive(eventsOf(events, (i) => `${i}${KILOBYTE}`));
      return 1000 * events;
    },
    steps: (events) =>
      eachOnce(events.flatMap((e) => Array.from({ length: 1000 }, () => ({ ...e })))),
  },
  {
    name: "200 events each join 10,000 of one key, after a shuffle",
    size: 20,
    async send(run, events) {
      await run.receive(eventsOf(10_000, () => "left"));
      await run.receive(eventsOf(events, () => "right"));
      return 10_000 * events;
    },
    steps(events) {
      const side = (name: string): KeyedStream<string, Event> =>
        events.filter((e) => e.key === name).keyBy((): string => "hot");
      return side("left")
        .join("pairs", side("right"), { within: "1m" })
        .map(() => ({ rows: 1 }));
    },
  },
  {
    name: "`mapAsync` on 100,000 events, of whose calls 30% fail",
    size: 10_000,
    async send(run, events) {
      const bodies = eventsOf(events, String);
      for (let from = 0; from < events; from += 10_000)
        await run.receiveUntilDone(bodies.slice(from, from + 10_000));
      return events;
    },
    steps: (events) =>
      events.mapAsync(
        () => (Math.random() < 0.3 ? Promise.reject(new Error("flaky")) : { rows: 1 }),
        { concurrency: 5000 },
      ),
  },
];

async function measure(load: Load, size: number): Promise<{ ms: number; mostRows: number }> {
  let rows = 0;
  let mostRows = 0;
  const sink = foreachBatch<{ readonly rows: number }>((batch) => {
    for (const { value } of batch) rows += value.rows;
    mostRows = Math.max(mostRows, batch.length);
  });
  const job = pipeline(
    "load",
    (p) => load.steps(p.eventHub<Event>("events", { eventTime: (e) => e.at })).to(sink),
    { log: "offsets", retention: 0 },
  );
  const run = new MemoryRun(job);
  const before = process.cpuUsage();
  const expected = await load.send(run, size);
  await run.finish();
  const { user, system } = process.cpuUsage(before);
  check(rows === expected, load.name);
  return { ms: (user + system) / 1000, mostRows };
}

export const overload: Section = async () => {
  const figures: Figure[] = [];
  for (const load of LOADS) {
    // The first run warms the compiler, which would otherwise flatter the ratio.
    await measure(load, load.size);
    const small = await measure(load, load.size);
    const large = await measure(load, 10 * load.size);
    const most = large.mostRows.toLocaleString("en-US");
    figures.push({
      measure: `${load.name}, against a tenth of that, in a 512 MB heap`,
      result: `${(large.ms / small.ms).toFixed(1)} times, ${(large.ms / 1000).toFixed(1)} s, at most ${most} rows a batch`,
      target: atMost(large.ms / small.ms, 12),
    });
  }
  return figures;
};
