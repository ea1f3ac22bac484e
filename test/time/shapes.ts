import { count, hopping, session, sum, tumbling } from "onceflow";

const n = { n: count() };
const total = { n: sum((row) => row.n) };
const byKey = (events) => events.keyBy((e) => e.k);

export const windows = (events) => byKey(events).window(tumbling("10s")).aggregate("tens", n);

const minutes = (rows) =>
  rows
    .keyBy(() => "all")
    .window(tumbling("1m"))
    .aggregate("minutes", total);

const paired = (events, p, source, type) =>
  byKey(events).join("pairs", byKey(p.eventHub("other", source)), { within: "1s", type });

/** Pipelines in which every event is to show in the rows' `n`, whatever the timing. */
export const SHAPES = {
  windows,
  "hopping windows": (events) => byKey(events).window(hopping("20s", "10s")).aggregate("hops", n),
  sessions: (events) => byKey(events).window(session("3s")).aggregate("spells", n),
  "dedupe, then windows": (events) =>
    windows(events.keyBy((e) => e.id).dedupe("once", { within: "1m" })),
  "two windows": (events) => minutes(windows(events)),
  "mapBatch on both sides of a shuffle": (events) =>
    minutes(windows(events.mapBatch((all) => all)).mapBatch((all) => all.toReversed())),
  "three shuffles": (events) =>
    minutes(windows(events))
      .keyBy(() => "again")
      .window(tumbling("5m"))
      .aggregate("fives", total),
  "a window before the shuffle": (events) =>
    minutes(
      events
        .keyBy((_, { partition }) => partition, { partitioned: true })
        .window(tumbling("10s"))
        .aggregate("local", n),
    ),
  timers: (events) =>
    windows(
      byKey(events).process("later", {
        onEvent: (e, { setTimer, eventTime }) => void setTimer(e.id, +eventTime + 5000),
        onTimer: (_, { key }) => [{ k: key }],
      }),
    ),
  "a union of two hubs": (events, p, source) => windows(events.union(p.eventHub("other", source))),
  "a full join, then windows": (events, p, source) =>
    windows(paired(events, p, source, "full").map(({ key }) => ({ k: key }))),
  "windows joined to a second hub": (events, p, source) =>
    windows(events)
      .keyBy((row) => `${row.key}!`)
      .join(
        "beside",
        p.eventHub("other", source).keyBy((e) => `${e.k}!`),
        { within: "1s", type: "full" },
      )
      .map(({ left, right }) => ({ n: (left?.n ?? 0) + (right ? 1000 : 0) })),
};

export const hasTwoHubs = (name) => /union|join/.test(name);
