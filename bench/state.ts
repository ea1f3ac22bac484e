import { count, foreachBatch, pipeline, sum, tumbling } from "../src/index.js";
import type { KeyedStream, Pipeline, Stream } from "../src/index.js";
import { BATCH_EVENTS, batchesOf } from "./batches.js";
import {
  atMost,
  check,
  type Figure,
  liveBytes,
  median,
  megabytes,
  type Section,
  timeMs,
} from "./measure.js";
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

/** The mean includes the snapshots that fall among the batches. */
async function withKeys(keys: number): Promise<{ batchMs: number; heapPerKey: number }> {
  const batches = 3000;
  const eventOf = (key: number): Event => ({ key: `device-${key}`, at: START_MS });
  let rows = 0;
  let recounted = 0;
  const run = new MemoryRun(
    job(
      (events) => events.aggregate("totals", { events: count(), total: sum(() => 1.5) }),
      (row) => void (rows++, row.events > 1 && recounted++),
    ),
  );
  const before = liveBytes().heap;
  await run.feed(batchesOf(bodiesOf(keys, eventOf)));
  const heapPerKey = (liveBytes().heap - before) / keys;
  let totalMs = 0;
  for (let batch = 0; batch < batches; batch++) {
    // The stride is prime, so a batch's keys are distinct and spread over the whole state.
    const bodies = bodiesOf(BATCH_EVENTS, (i) =>
      eventOf(((batch * BATCH_EVENTS + i) * 7919) % keys),
    );
    totalMs += await timeMs(() => run.receive(bodies));
  }
  check(recounted === batches * BATCH_EVENTS && rows === recounted + keys, `${keys} keys`);
  return { batchMs: totalMs / batches, heapPerKey };
}

export const largeState: Section = async () => {
  const small = await withKeys(10_000);
  const large = await withKeys(1_000_000);
  const ratio = large.batchMs / small.batchMs;
  const times = `${large.batchMs.toFixed(1)} ms against ${small.batchMs.toFixed(1)} ms`;
  return [
    {
      measure: "A batch of 1,000 keys, with 1,000,000 in state against 10,000",
      result: `${ratio.toFixed(2)} times: ${times}`,
      target: atMost(ratio, 1.5),
    },
    {
      measure: "Heap per small key",
      result: `${large.heapPerKey.toFixed(0)} bytes`,
      target: atMost(large.heapPerKey, 300, " bytes"),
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
    if ((sent + BATCH_EVENTS) % 1_000_000 === 0) heaps.push(liveBytes().heap);
  }
  await run.finish();
  check(counted === 10_000_000, "The bounded job");
  const [first, last] = [heaps[0] ?? NaN, heaps.at(-1) ?? NaN];
  return [
    {
      measure: "Heap after 1 and 10 million events, with bounded state",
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
