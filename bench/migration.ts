import { foreachBatch, pipeline, type Pipeline } from "../src/index.js";
import { batchesOf } from "./batches.js";
import { bodiesOf, type Event, START_MS } from "./keyed-job.js";
import { atMost, check, type Section } from "./measure.js";
import { MemoryRun } from "./memory-run.js";

/** Version 1 counts in ones, and version 2 in hundreds. */
function counter(version: number, onCount: (count: number) => void): Pipeline {
  const migrate = (stored: unknown): number => 100 * (stored as number);
  return pipeline(
    "state",
    (p) =>
      p
        .eventHub<Event>("events")
        .keyBy((event) => event.key, { partitioned: true })
        .fold("counts", 0, (count) => count + 1, { version, migrate })
        .to(foreachBatch((rows) => rows.forEach(({ value }) => onCount(value.value)))),
    { log: "offsets", maxStateBytes: 2 ** 30 },
  );
}

async function processorMsToMigrate(keys: number): Promise<number> {
  const eventOf = (key: number): Event => ({ key: `device-${key}`, at: START_MS });
  let right = 0;
  const run = new MemoryRun(counter(1, () => undefined));
  await run.feed(batchesOf(bodiesOf(keys, eventOf)));

  run.restart(counter(2, (count) => (right += Number(count === 101))));
  const before = process.cpuUsage();
  await run.receive(bodiesOf(1, () => eventOf(keys)));
  const { user, system } = process.cpuUsage(before);

  await run.feed(batchesOf(bodiesOf(keys, eventOf)));
  check(right === keys, `The migration of ${keys} keys`);
  return (user + system) / 1000;
}

export const migration: Section = async () => {
  const smallMs = await processorMsToMigrate(100_000);
  const largeMs = await processorMsToMigrate(1_000_000);
  const ratio = largeMs / smallMs;
  return [
    {
      measure: "Loading and migrating 1,000,000 keys against 100,000, in a 512 MB heap",
      result: `${ratio.toFixed(1)} times, ${(largeMs / 1000).toFixed(1)} s`,
      target: atMost(ratio, 12),
    },
  ];
};
