import { blobSink, tableSink } from "../src/index.js";
import { readFlights } from "./flights.js";
import { type HourlyRow, hourlyDelays } from "./flights-job.js";
import { atLeast, check, type Figure, median, perSecond, type Section, timeMs } from "./measure.js";
import { MemoryRun } from "./memory-run.js";
import { handWritten, parseOnly, withD2ts, withRxjs } from "./peers.js";

const EVENTS = 1_000_000;
const ROUNDS = 5;

/** Does the timed work, and returns the untimed way to read its answer. */
type Run = (bodies: readonly Buffer[]) => Promise<() => Promise<HourlyRow[]> | HourlyRow[]>;

interface Contender {
  readonly name: string;
  readonly run: Run;
  readonly target?: number;
}

const peer =
  (job: (bodies: readonly Buffer[]) => HourlyRow[] | Promise<HourlyRow[]>): Run =>
  async (bodies) => {
    const rows = await job(bodies);
    return () => rows;
  };

const engine =
  (log: "events" | "offsets", how: "blob" | "table" | "shuffle"): Run =>
  async (bodies) => {
    const sink = how === "table" ? tableSink<HourlyRow>("Hourly") : blobSink<HourlyRow>("hourly");
    const options = { log, retention: 0, partitioned: how !== "shuffle" };
    const run = new MemoryRun(hourlyDelays(sink, options), how === "shuffle" ? 4 : 1);
    await run.feed(bodies);
    await run.finish();
    return async () => {
      if (how !== "table") return run.rowsIn("hourly");
      const rows: unknown[] = [];
      for await (const { cells } of run.services.table("Hourly").query()) rows.push(cells);
      return rows as HourlyRow[];
    };
  };

export const CONTENDERS: readonly Contender[] = [
  { name: "Hand-written loop, no durability", run: peer(handWritten) },
  { name: "RxJS, no durability", run: peer(withRxjs) },
  { name: "d2ts, no durability", run: peer(withD2ts) },
  { name: "onceflow, log of offsets, blob sink", run: engine("offsets", "blob"), target: 0.4 },
  { name: "onceflow, log of events, blob sink", run: engine("events", "blob"), target: 0.3 },
  { name: "onceflow, across a shuffle", run: engine("events", "shuffle"), target: 0.15 },
  { name: "onceflow, log of events, table sink", run: engine("events", "table") },
];

/** Parsing is timed just before each run, so a ratio holds even if the machine's speed drifts. */
export const throughput: Section = async () => {
  const { bodies, isRight } = await readFlights(EVENTS);
  const parseTimes: number[] = [];
  const figures: Figure[] = [];
  for (const { name, run, target } of CONTENDERS) {
    const times: number[] = [];
    const ratios: number[] = [];
    for (let round = 0; round < ROUNDS; round++) {
      gc?.();
      const parseMs = await timeMs(() => check(parseOnly(bodies) === EVENTS, "Parsing"));
      const startMs = performance.now();
      const answer = await run(bodies);
      const ms = performance.now() - startMs;
      check(isRight(await answer()), name);
      parseTimes.push(parseMs);
      times.push(ms);
      ratios.push(parseMs / ms);
    }
    const ratio = median(ratios);
    figures.push({
      measure: name,
      result: `${ratio.toFixed(2)} of parse-only, ${perSecond(EVENTS, median(times))}`,
      target: target === undefined ? undefined : atLeast(ratio, target),
    });
  }
  return [
    { measure: "`JSON.parse` alone", result: perSecond(EVENTS, median(parseTimes)) },
    ...figures,
  ];
};
