import type { Flight } from "../functions/flight.js";
import { blobSink, tableSink } from "../src/index.js";
import { type Batches, raceParsing } from "./batches.js";
import { readFlights } from "./flights.js";
import { type HourlyRow, hourlyDelays } from "./flights-job.js";
import { atLeast, check, type Figure, median, perSecond, type Section } from "./measure.js";
import { MemoryRun } from "./memory-run.js";
import { handWritten, withD2ts, withRxjs } from "./peers.js";

const EVENTS = 1_000_000;
const ROUNDS = 9;

/** Does the timed work, and returns the untimed way to read its answer. */
type Run = (batches: Batches) => Promise<() => Promise<HourlyRow[]> | HourlyRow[]>;

interface Contender {
  readonly name: string;
  readonly run: Run;
  readonly target?: number;
  readonly rounds?: number;
  readonly alter?: (body: Buffer, index: number) => Buffer;
}

const peer =
  (job: (batches: Batches) => HourlyRow[] | Promise<HourlyRow[]>): Run =>
  async (batches) => {
    const rows = await job(batches);
    return () => rows;
  };

const engine =
  (log: "events" | "offsets", how: "blob" | "table" | "shuffle"): Run =>
  async (batches) => {
    const sink = how === "table" ? tableSink<HourlyRow>("Hourly") : blobSink<HourlyRow>("hourly");
    const options = { log, retention: 0, partitioned: how !== "shuffle" };
    const run = new MemoryRun(hourlyDelays(sink, options), how === "shuffle" ? 4 : 1);
    await run.feed(batches);
    await run.finish();
    return async () => {
      if (how !== "table") return run.rowsIn("hourly");
      const rows: unknown[] = [];
      for await (const { cells } of run.services.table("Hourly").query()) rows.push(cells);
      return rows as HourlyRow[];
    };
  };

/** The same flight, in a body that gains nothing from being read beside its neighbours. */
function unalike(body: Buffer, index: number): Buffer {
  const flight = JSON.parse(body.toString()) as Flight;
  const date = flight.date.replace("Z", `.${String(index % 1000).padStart(3, "0")}Z`);
  return Buffer.from(JSON.stringify({ ...flight, date, stops: [] }));
}

const CONTENDERS: readonly Contender[] = [
  { name: "Hand-written loop, no durability", run: peer(handWritten) },
  { name: "RxJS, no durability", run: peer(withRxjs) },
  // One round takes as long as all of another contender's.
  { name: "d2ts, no durability", run: peer(withD2ts), rounds: 3 },
  { name: "onceflow, log of offsets, blob sink", run: engine("offsets", "blob"), target: 0.4 },
  { name: "onceflow, log of events, blob sink", run: engine("events", "blob"), target: 0.3 },
  { name: "onceflow, log of offsets, shuffle", run: engine("offsets", "shuffle"), target: 0.15 },
  { name: "onceflow, log of events, shuffle", run: engine("events", "shuffle"), target: 0.15 },
  { name: "onceflow, log of events, table sink", run: engine("events", "table") },
  {
    name: "onceflow, log of events, blob sink, with an array in each body and no time repeated",
    run: engine("events", "blob"),
    alter: unalike,
  },
];

export const throughput: Section = async () => {
  const { bodies, isRight } = await readFlights(EVENTS);
  const parseTimes: number[] = [];
  const figures: Figure[] = [];
  for (const { name, run, target, rounds = ROUNDS, alter } of CONTENDERS) {
    const input = alter ? bodies.map(alter) : bodies;
    const times: number[] = [];
    const ratios: number[] = [];
    for (let round = 0; round < rounds; round++) {
      const { result: answer, ms, parseMs } = await raceParsing(input, run);
      check(isRight(await answer()), name);
      if (!alter) parseTimes.push(parseMs);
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
