import type { Flight } from "../functions/flight.js";
import { avg, count, pipeline, tumbling } from "../src/index.js";
import type { Pipeline, PipelineOptions, Sink } from "../src/index.js";

/** The main workload: an hourly count and mean delay per origin. */

export const HOUR_MS = 3_600_000;

export interface HourlyRow {
  readonly key: string;
  readonly windowStart: Date | string | number;
  readonly flights: number;
  readonly delay: number | null;
}

export function hourlyDelays(
  sink: Sink<HourlyRow>,
  { partitioned, ...options }: PipelineOptions & { readonly partitioned: boolean },
): Pipeline {
  return pipeline(
    "hourly-delays",
    (p) =>
      p
        .eventHub<Flight>("flights", { eventTime: (flight) => flight.date })
        .keyBy((flight) => flight.origin, { partitioned })
        .window(tumbling("1h"))
        .aggregate("hourly", { flights: count(), delay: avg((flight) => flight.delay) })
        .to(sink),
    options,
  );
}
