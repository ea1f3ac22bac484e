import { foreachBatch, pipeline } from "../src/index.js";
import type { BatchRow, KeyedStream, Pipeline, Sink, Stream } from "../src/index.js";

export interface Event {
  readonly key: string;
  readonly at: number;
}

export const START_MS = Date.UTC(2026, 0, 1);

export const bodiesOf = (howMany: number, eventOf: (index: number) => Event): Buffer[] =>
  Array.from({ length: howMany }, (_, index) => Buffer.from(JSON.stringify(eventOf(index))));

/** The watermark trails by `delay`, and the sink hands each row to `onRow`. */
export function job<Row>(
  steps: (events: KeyedStream<string, Event>) => Stream<Row>,
  onRow: (row: Row) => void,
  watermarkDelay: 0 | "300d" = "300d",
): Pipeline {
  const write = (rows: BatchRow<Row>[]): void => rows.forEach(({ value }) => onRow(value));
  return jobTo(foreachBatch(write, { takesDeletes: true }), steps, watermarkDelay);
}

export function jobTo<Row>(
  sink: Sink<Row>,
  steps: (events: KeyedStream<string, Event>) => Stream<Row>,
  watermarkDelay: 0 | "300d",
): Pipeline {
  return pipeline(
    "state",
    (p) => {
      const events = p.eventHub<Event>("events", { eventTime: (e) => e.at, watermarkDelay });
      steps(events.keyBy((event) => event.key, { partitioned: true })).to(sink);
    },
    { log: "offsets", retention: 0, maxStateBytes: 2 ** 30 },
  );
}
