import { count, sum, tumbling } from "../src/index.js";
import { BATCH_EVENTS, batchesOf, parseEach } from "./batches.js";
import { bodiesOf, type Event, job, START_MS } from "./keyed-job.js";
import { atMost, check, median, megabytes, type Section, timeMs } from "./measure.js";
import { MemoryRun } from "./memory-run.js";

interface BatchCosts {
  /** Each batch's time, over that of parsing its events. This cancels the machine's drift. */
  readonly relative: number[];
  readonly timesMs: number[];
  readonly bytesPerKey: number;
}

async function withKeys(keys: number): Promise<BatchCosts> {
  const batches = 2000;
  const eventOf = (key: number): Event => ({ key: `device-${key}`, at: START_MS });
  const counts = new Uint16Array(keys);
  let rightRows = 0;
  const run = new MemoryRun(
    job(
      (events) => events.aggregate("totals", { events: count(), total: sum(() => 1.5) }),
      ({ key, events, total }) => {
        const expected = ++counts[Number(key.slice("device-".length))]!;
        if (events === expected && total === 1.5 * expected) rightRows++;
      },
    ),
  );
  const before = await run.bytesOutsideStorage();
  await run.feed(batchesOf(bodiesOf(keys, eventOf)));
  const bytesPerKey = ((await run.bytesOutsideStorage()) - before) / keys;
  const costs: BatchCosts = { relative: [], timesMs: [], bytesPerKey };
  for (let batch = 0; batch < batches; batch++) {
    // The stride is prime, so a batch's keys are distinct and spread over the whole state.
    const bodies = bodiesOf(BATCH_EVENTS, (i) =>
      eventOf(((batch * BATCH_EVENTS + i) * 7919) % keys),
    );
    const parseMs = await timeMs(() => parseEach(bodies));
    const ms = await timeMs(() => run.receive(bodies));
    costs.relative.push(ms / parseMs);
    costs.timesMs.push(ms);
  }
  check(rightRows === keys + batches * BATCH_EVENTS, `${keys} keys`);
  return costs;
}

export const largeState: Section = async () => {
  const small = await withKeys(10_000);
  const large = await withKeys(1_000_000);
  const total = (values: number[]): number => values.reduce((sum, value) => sum + value);
  const ratio = median(large.relative) / median(small.relative);
  const meanRatio = total(large.relative) / total(small.relative);
  return [
    {
      measure: "The median batch of 1,000 keys, with 1,000,000 in state against 10,000",
      result: `${ratio.toFixed(2)} times, ${median(large.timesMs).toFixed(1)} ms`,
      target: atMost(ratio, 1.5),
    },
    {
      measure: "The mean, which counts snapshots too",
      result: `${meanRatio.toFixed(2)} times; the longest batch took ${Math.max(...large.timesMs).toFixed(0)} ms`,
    },
    {
      measure: "Memory per small key, heap and buffers",
      result: `${large.bytesPerKey.toFixed(0)} bytes`,
      target: atMost(large.bytesPerKey, 300, " bytes"),
    },
  ];
};

export const flatMemory: Section = async () => {
  let counted = 0;
  const windows = job(
    (events) => events.window(tumbling("1m")).aggregate("minutes", { events: count() }),
    (row) => (counted += row.events),
    0,
  );
  const run = new MemoryRun(windows);
  const heaps: number[] = [];
  for (let sent = 0; sent < 10_000_000; sent += BATCH_EVENTS) {
    const eventOf = (i: number): Event => ({ key: `device-${i}`, at: START_MS + (sent + i) * 10 });
    await run.receive(bodiesOf(BATCH_EVENTS, eventOf));
    if ((sent + BATCH_EVENTS) % 1_000_000 === 0) heaps.push(await run.bytesOutsideStorage());
  }
  await run.finish();
  check(counted === 10_000_000, "The bounded job");
  const [first, last] = [heaps[0] ?? NaN, heaps.at(-1) ?? NaN];
  return [
    {
      measure: "Memory after 1 and 10 million events, with bounded state",
      result: `${megabytes(first)} and ${megabytes(last)}`,
      target: atMost(last / first, 1.1, " times"),
    },
  ];
};
