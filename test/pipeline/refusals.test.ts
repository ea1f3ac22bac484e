import * as of from "onceflow";
import { count, pipeline, session, tumbling } from "onceflow";
import { expect, test } from "vitest";
import { planOf } from "../../src/pipeline/plan.js";
import { out } from "../support/stories.js";

const n = { n: count() };
const same = (e) => e;
const keyed = (e) => e.keyBy(same);
const updates = (e) => keyed(e).aggregate("u", n);
const whole = (e) => keyed(e).aggregate("u", n, { emit: "complete" });
const minutes = (e, name = "w") => e.window(tumbling("1m")).aggregate(name, n);
const own = (parts) => ({ x: of.aggregator({ initial: () => 0, add: same, ...parts }) });
const within = { within: "1m" };

function define(steps, options?) {
  return pipeline("app", (p) => steps(p.eventHub("in"), p).to(out()), options);
}

let foreign;
define((e) => (foreign = keyed(e)));

// prettier-ignore
const badSteps = [
  ["map#1", "expected a function", (e) => e.map("field")],
  ["map#2", "cannot be async", (e) => e.map(same).map(async () => 1)],
  ["filter#1", "cannot be async", (e) => e.filter(async () => true)],
  ["flatMap#1", "cannot be async", (e) => e.flatMap(async function* () {})],
  ["keyBy#1", "expected a function", (e) => e.keyBy("id")],
  ["keyBy", 'no option "partition"', (e) => e.keyBy(same, { partition: true })],
  ["mapAsync#1", "concurrency: use a whole number", (e) => e.mapAsync(same, { concurrency: 0 })],
  ["mapAsync#1", "is not a duration", (e) => e.mapAsync(same, { timeout: "soon" })],
  ["mapBatch#1", "expected a function", (e) => e.mapBatch()],
  ["lookup", "expected tableReference", (e) => e.lookup(new Map(), same, same)],
  ["union#1", "expected another stream", (e) => e.union([e])],
  ["union#1", "another pipeline", (e) => e.union(foreign)],
  ["union#1", "must all emit", (e) => e.union(updates(e))],
  ["union#1", "must all emit", (e) => whole(e).union()],
  ["to", "expected a sink", (e) => e.to(of.consoleSink)],
  ["out", "name is taken", (e) => e.to(out())],
  ["w", "name is taken", (e) => minutes(minutes(keyed(e)))],
  ["a stateful step", "not a valid step name", (e) => keyed(e).aggregate(n)],
  ["a stateful step", "not a valid step name", (e) => keyed(e).aggregate("$input", n)],
  ["w", "Call keyBy first", (e) => e.dedupe("w", within)],
  ["w", "Call keyBy first", (e) => keyed(e).union(keyed(e)).dedupe("w", within)],
  ["w", "Call keyBy first", (e) => keyed(e).mapBatch(same).dedupe("w", within)],
  ["w", "reach no sink", (e) => (minutes(keyed(e)), e)],
  ["other", "reach no sink", (e, p) => (p.eventHub("other"), e)],
  ["IN", "read twice", (e, p) => e.union(p.eventHub("IN"))],
  ["w", "counted many times", (e) => minutes(updates(e).map(same))],
  ["s", "counted many times", (e) => keyed(e).join("s", updates(e), within)],
  ["s", "one or more aggregates", (e) => keyed(e).aggregate("s", {})],
  ["s", "one or more aggregates", (e) => keyed(e).aggregate("s", [count()])],
  ["s", "not made by count()", (e) => keyed(e).aggregate("s", { n: count })],
  ["s", 'aggregate named "key"', (e) => keyed(e).aggregate("s", { key: count() })],
  ["s", "no row is ever final", (e) => keyed(e).aggregate("s", n, { emit: "append" })],
  ["s", "version: use a whole number", (e) => keyed(e).aggregate("s", n, { version: 0 })],
  ["s", "x.add: expected a function", (e) => keyed(e).aggregate("s", own({ add: undefined }))],
  ["s", "x.merge: the callback cannot", (e) => keyed(e).aggregate("s", own({ merge: async () => 0 }))],
  ["s", "x.result: expected a function", (e) => keyed(e).aggregate("s", own({ result: 1 }))],
  ["s", "takes tumbling()", (e) => keyed(e).window("1m").aggregate("s", n)],
  ["s", "needs a merge", (e) => keyed(e).window(session("1m")).aggregate("s", own({}))],
  ["s", "stale rows", (e) => keyed(e).window(session("1m")).aggregate("s", n, { emit: "update" })],
  ["table:Rows", "never deletes", (e) => keyed(e).window(session("1m")).aggregate("s", n, { emit: "complete" }).to(of.tableSink("Rows"))],
  ["s", "initial value holds a function", (e) => keyed(e).fold("s", () => 0, same)],
  ["s", "give a bound", (e) => keyed(e).dedupe("s", {})],
  ["s", "would be late", (e) => whole(e).dedupe("s", within)],
  ["s", "Call keyBy first", (e) => keyed(e).join("s", e, within)],
  ["s", "another pipeline", (e) => keyed(e).join("s", foreign, within)],
  ["s", 'not "outer"', (e) => keyed(e).join("s", keyed(e), { ...within, type: "outer" })],
  ["s", "onEvent: expected a function", (e) => keyed(e).process("s", { onTimer: same })],
  ["s", "cannot be async", (e) => keyed(e).process("s", { onEvent: async () => [] })],
  ["s", "ttl: 0 is not a duration", (e) => keyed(e).process("s", { onEvent: same, ttl: 0 })],
  ["app-shuffle-1", "own shuffle", (e, p) => minutes(keyed(e.union(p.eventHub("app-shuffle-1"))))],
  ["loop", "own shuffle", (e) => minutes(keyed(e)).to(of.eventHubSink("App-Shuffle-1", { name: "loop" }))],
];

test.each(badSteps)('step "%s" is refused: %s', (step, problem, steps) => {
  expect(() => define(steps)).toThrow(`INVALID_PIPELINE: pipeline "app", step "${step}"`);
  expect(() => define(steps)).toThrow(problem);
});

test.each([
  [{ watermark: "1m" }, 'no option "watermark"'],
  [{ schema: {} }, "Standard Schema"],
  [{ schema: null }, "Standard Schema"],
  [{ decode: same, format: "json" }, "decode replaces format"],
  [{ decode: same, envelope: "records" }, "envelope"],
  [{ eventTime: "at" }, "expected a function"],
  [{ timeFormat: "epoch-seconds" }, "without eventTime"],
  [{ timeZone: "Europe/Paris" }, "without eventTime"],
  [{ watermarkDelay: -1 }, "not a duration"],
  [{ idleTimeout: 0 }, "not a duration"],
  [{ start: "now" }, "valid Date"],
  [{ consumerGroup: "onceflow" }, "locks other readers out"],
  [{ connection: "Endpoint=sb://a;Key=b" }, "not the connection string"],
])("a source with %o is refused", (options, problem) => {
  const steps = (e, p) => e.union(p.eventHub("other", options));
  expect(() => define(steps)).toThrow('INVALID_PIPELINE: eventHub("other")');
  expect(() => define(steps)).toThrow(problem);
});

test.each([
  ["it reads nothing", () => pipeline("app", () => undefined)],
  ["cannot be async", () => pipeline("app", async (p) => p.eventHub("in").to(out()))],
  ["not a valid pipeline name", () => pipeline("a/b", same)],
  ["only while the build function runs", () => foreign.map(same)],
  ["kept for shuffle stages", () => define((e, p) => e.union(p.eventHub("shuffle-1")))],
  ["still in use", () => define(same, { discard: ["out"] })],
  ["which is no step or sink", () => define(same, { renamed: { old: "new" } })],
  ["not a valid hub name", () => define(updates, { shuffle: { hubPrefix: "x".repeat(250) } })],
  [
    "needs a fetchConsumerGroup",
    () =>
      define(updates, {
        log: "offsets",
        triggerInterval: "1m",
        shuffle: { fetchConsumerGroup: false },
      }),
  ],
])("a pipeline is refused: %s", (problem, build) => {
  expect(build).toThrow(problem);
});

const promised = (e) => e.keyBy(same, { partitioned: true });

test.each([
  ["a key that no step uses", 0, keyed],
  ["a promised key", 0, (e) => minutes(minutes(promised(e)), "next")],
  ["steps that keep their key", 1, (e) => minutes(minutes(keyed(e)).map(same), "next")],
  ["two keys side by side", 1, (e) => minutes(keyed(e)).union(minutes(keyed(e), "next"))],
  ["a promise over two hubs", 1, (e, p) => minutes(promised(e.union(p.eventHub("b"))))],
  ["a join of two hubs", 1, (e, p) => promised(e).join("j", promised(p.eventHub("b")), within)],
  ["a new key after a step", 2, (e) => minutes(keyed(minutes(keyed(e))), "next")],
])("%s needs %i shuffles", (_, shuffles, steps) => {
  const { stages } = planOf(define(steps));
  expect(stages.filter(({ kind }) => kind === "shuffle")).toHaveLength(shuffles);
});
