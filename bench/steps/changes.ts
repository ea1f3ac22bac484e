import { count, type KeyedStream, max, type Stream, sum, tumbling } from "../../src/index.js";
import type { Event } from "../keyed-job.js";

type Events = KeyedStream<string, Event>;

const ofSeconds = (events: Events, parity: number): Events =>
  events.filter(({ at }) => Math.floor(at / 1000) % 2 === parity);

export const STEPS: Record<string, (events: Events) => Stream<unknown>> = {
  latest: (events) => events.latest("step"),
  'aggregate with emit: "changes"': (events) =>
    events.aggregate("step", { events: count() }, { emit: "changes" }),
  joinAsOf: (events) => ofSeconds(events, 0).joinAsOf("step", ofSeconds(events, 1).latest("table")),
};

/** Each event passes through two steps here. */
export const TWO_STEPS: typeof STEPS = {
  "latest, then a sum of its changes": (events) =>
    events.latest("table").aggregate("step", { total: sum(({ at }) => at) }),
  "latest, then a maximum of its changes over all keys": (events) =>
    events
      .latest("table")
      .keyBy((): string => "all", { partitioned: true })
      .aggregate("step", { newest: max(({ at }) => at) }),
  "a window's changes, then a window of those": (events) =>
    events
      .window(tumbling("1m"))
      .aggregate("minutes", { events: count() }, { emit: "changes" })
      .window(tumbling("1h"))
      .aggregate("step", { total: sum((row) => row.events) }),
  "latest on two sides, then a join of their changes": (events) =>
    ofSeconds(events, 0)
      .latest("left")
      .join("step", ofSeconds(events, 1).latest("right"), { emit: "changes" }),
};
