import { registerPipeline } from "../src/azure/index.js";
import { blobSink, pipeline, type Sink, tableSink } from "../src/index.js";
import { hourlyDelays } from "./flights-job.js";

/** The function app that the whole-stack sections run. It reports through standard output. */

interface Ping {
  readonly sentAtMs: number;
}

/** A row counts as stored once the table has acknowledged it. */
function timed(sink: Sink<Ping>): Sink<Ping, { sentAtMs: number[]; inner: unknown }> {
  return {
    name: sink.name,
    open(context, shape) {
      const writer = sink.open(context, shape);
      return {
        prepare: async (rows, batch) => ({
          sentAtMs: rows.map((row) => row.value.sentAtMs),
          inner: await writer.prepare(rows, batch),
        }),
        async write({ sentAtMs, inner }, batch) {
          await writer.write(inner, batch);
          const nowMs = Date.now();
          if (!batch.isReplay) console.log(`latencies ${sentAtMs.map((ms) => nowMs - ms).join()}`);
        },
      };
    },
  };
}

if (process.env.BENCH_JOB === "latency") {
  registerPipeline(
    pipeline("pings", (p) => p.eventHub<Ping>("pings").to(timed(tableSink("Pings")))),
  );
} else {
  const monitor = {
    onProgress: ({ events }: { events: number }): void =>
      console.log(`batch ${events} ${process.resourceUsage().maxRSS}`),
  };
  registerPipeline(hourlyDelays(blobSink("hourly"), { partitioned: true, monitor }));
}
