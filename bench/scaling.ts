import { count, type KeyedStream, type Stream, tumbling } from "../src/index.js";
import { batchesOf } from "./batches.js";
import { bodiesOf, type Event, job, START_MS } from "./keyed-job.js";
import { atMost, check, type Figure, median, type Section, timeMs } from "./measure.js";
import { MemoryRun } from "./memory-run.js";

const ROUNDS = 5;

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
  "join buffer of one key": (events) => {
    const all = events.keyBy(() => "all", { partitioned: true });
    return all.join(
      "buffer",
      all.filter(() => false),
      { within: "1s", type: "left" },
    );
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
