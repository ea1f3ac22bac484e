import { registerPipeline } from "../src/azure/index.js";
import { blobSink, count, pipeline, type Sink, type Stream, tableSink } from "../src/index.js";
import type { Pipeline, TableSinkOptions } from "../src/index.js";
import { hourlyDelays } from "./flights-job.js";

/** The function app that the whole-stack sections run. It reports through standard output. */

export interface Ping {
  readonly key: number;
  readonly second: number;
}

/** Says that the first `events` pings with this key are in the table. */
interface Row {
  readonly key: number;
  readonly events: number;
}

/** A row counts as stored once the table has acknowledged it. */
function timed<T extends Row>(sink: Sink<T>): Sink<T, { counts: string; inner: unknown }> {
  return {
    name: sink.name,
    open(context, shape) {
      const writer = sink.open(context, shape);
      return {
        prepare: async (rows, batch) => ({
          counts: rows.map(({ value }) => `${value.key}:${value.events}`).join(),
          inner: await writer.prepare(rows, batch),
        }),
        async write({ counts, inner }, batch) {
          await writer.write(inner, batch);
          console.log(`stored ${Date.now()} ${counts}`);
        },
      };
    },
  };
}

function pings<T extends Row>(
  steps: (events: Stream<Ping>) => Stream<T>,
  options?: TableSinkOptions<T>,
): Pipeline {
  const sink = timed(tableSink("Pings", options));
  return pipeline("pings", (p) => steps(p.eventHub<Ping>("pings")).to(sink));
}

const totals = (partitioned: boolean): Pipeline =>
  pings((events) =>
    events.keyBy((ping) => ping.key, { partitioned }).aggregate("totals", { events: count() }),
  );

const copies = (options?: TableSinkOptions<Ping & Row>): Pipeline =>
  pings((events) => events.map((ping) => ({ events: 1, ...ping })), options);

function reportBatch({ events }: { events: number }): void {
  const { maxRSS, userCPUTime, systemCPUTime } = process.resourceUsage();
  console.log(`batch ${events} ${maxRSS} ${(userCPUTime + systemCPUTime) / 1000}`);
}

const JOBS = {
  totals: () => totals(true),
  "shuffled-totals": () => totals(false),
  copies: () => copies(),
  "copies-by-second": () => copies({ partitionKey: (ping) => ping.second }),
  flights: () =>
    hourlyDelays(blobSink("hourly"), { partitioned: true, monitor: { onProgress: reportBatch } }),
};

export type Job = keyof typeof JOBS;

registerPipeline(JOBS[process.env.BENCH_JOB as Job]());
