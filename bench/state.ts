import { count, foreachBatch, pipeline, sum, tumbling } from "../src/index.js";
import type { KeyedStream, Pipeline, Stream } from "../src/index.js";
import { BATCH_EVENTS, batchesOf, parseEach } from "./batches.js";
import { atMost, check, type Figure, median, megabytes, type Section, timeMs } from "./measure.js";
import { MemoryRun } from "./memory-run.js";

interface Event {
  readonly key: string;
  readonly at: number;
}

const START_MS = Date.UTC(2026, 0, 1);
const ROUNDS = 5;

const bodiesOf = (howMany: number, eventOf: (index: number) => Event): Buffer[] =>
  Array.from({ length: howMany }, (_, index) => Buffer.from(JSON.stringify(eventOf(index))));

/** The watermark trails by `delay`, and the sink hands each row to `onRow`. */
function job<Row>(
  steps: (events: KeyedStream<string, Event>) => Stream<Row>,
  onRow: (row: Row) => void,
  watermarkDelay: 0 | "300d" = "300d",
): Pipeline {
  return pipeline(
    "state",
    (p) => {
      const events = p.eventHub<Event>("events", { eventTime: (e) => e.at, watermarkDelay });
      const sink = foreachBatch<Row>((rows) => rows.forEach(({ value }) => onRow(value)));
      steps(events.keyBy((event) => event.key, { partitioned: true })).to(sink);
    },
    { log: "offsets", retention: 0, maxStateBytes: 2 ** 30 },
  );
}

interface BatchCosts {
  /** Each batch's time, over that of parsing its events. This cancels the machine's drift. */
  readonly relative: number[];
  readonly timesMs: number[];
  readonly bytesPerKey: number;
}

async function withKeys(keys: number): Promise<BatchCosts> {
  const batches = 2000;
  const eventOf = (key: number): Event => ({ key: `device-${key}`, at: START_MS });
  let rows = 0;
  let recounted = 0;
  const run = new MemoryRun(
    job(
      (events) => events.aggregate("totals", { events: count(), total: sum(() => 1.5) }),
      (row) => void (rows++, row.events > 1 && recounted++),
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
  check(recounted === batches * BATCH_EVENTS && rows === recounted + keys, `${keys} keys`);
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
      measure: "A batch of 1,000 keys, with 1,000,000 in state against 10,000",
      result: `${ratio.toFixed(2)} times, ${median(large.timesMs).toFixed(1)} ms`,
      target: atMost(ratio, 1.5),
    },
    {
      measure: "The same as a mean, which counts snapshots",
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

/** Each job gives one row per event, and holds all of them open until the input ends. */
const GROWING: Record<string, (events: KeyedStream<string, Event>) => Stream<unknown>> = {
  "open windows": (events) => events.window(tumbling("1s")).aggregate("open", { events: count() }),
  timers: (events) =>
    events.process("timers", {
      onEvent: (event, context) => context.setTimer("later", event.at + 1000),
      onTimer: (_, { key }) => [key],
    }),
  "join buffer": (events) => {
    const nothing = events.filter(() => false);
    return events.join("buffer", nothing, { within: "1s", type: "left" });
  },
};

export const scaling: Section = async () => {
  const eventOf = (index: number): Event => ({
    key: `device-${index}`,
    at: START_MS + index * 1000,
  });
  const timeOf = async (name: string, howMany: number): Promise<number> => {
    const bodies = bodiesOf(howMany, eventOf);
    let rows = 0;
    const steps = GROWING[name];
    const pipelineOf = steps
      ? job(steps, () => rows++)
      : job(GROWING["open windows"]!, () => rows++, 0);
    const run = new MemoryRun(pipelineOf);
    gc?.();
    const ms = await timeMs(() => run.feed(batchesOf(bodies)).then(() => run.finish()));
    check(rows === howMany, name);
    return ms;
  };
  const figures: Figure[] = [];
  for (const name of ["events", ...Object.keys(GROWING)]) {
    const ratios: number[] = [];
    await timeOf(name, 20_000);
    for (let round = 0; round < ROUNDS; round++) {
      ratios.push((await timeOf(name, 200_000)) / (await timeOf(name, 20_000)));
    }
    const ratio = median(ratios);
    const measure = `Ten times the ${name} (200,000 against 20,000)`;
    figures.push({
      measure,
      result: `${ratio.toFixed(1)} times the time`,
      target: atMost(ratio, 12),
    });
  }
  return figures;
};
