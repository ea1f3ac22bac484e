// Every options object of the public API. A new one fails the first test until it has a row here.
import * as o from "onceflow";
import { readState, registerDashboard, registerPipeline } from "onceflow/azure";
import { sinkContract, testPipeline } from "onceflow/testing";
import { describe, expect, test, vi } from "vitest";
import { declaredOptions } from "./declared.js";

vi.mock("@azure/functions", () => ({
  app: { eventHub() {}, timer() {}, http() {}, hook: { appTerminate() {} } },
}));

const same = (value) => value;
const counts = { events: o.count() };
const minutes = o.tumbling("1m");
const anySink = { name: "end", takesDeletes: true, open: same };
let pipelines = 0;

const app = (build = same, options = {}, source = {}) =>
  o.pipeline(`app${pipelines++}`, (p) => void build(p.eventHub("in", source)).to(anySink), options);
const stream = (step) => (options) => app((events) => step(events, options));
const keyed = (step) => stream((events, options) => step(events.keyBy(same), options));
const settings = (options) => app(same, options);
const alerts = (options) => settings({ monitor: { alerts: options } });
const kit = () => testPipeline(app());

/** `emit` belongs to a join of changes, which has no time bound. */
function join(events, options) {
  const name = Object.keys(options).find((name) => name.toLowerCase() === "emit");
  if (name === undefined) return events.join("a", events.map(same), options);
  return events.latest("l").join("a", events.latest("r"), { [name]: options[name] ?? "changes" });
}

/** How to pass each object, the least that it must hold, and the names that take any value. */
const TAKERS = {
  pipeline: [settings],
  "pipeline.shuffle": [(shuffle) => settings({ shuffle })],
  "pipeline.monitor": [(monitor) => settings({ monitor })],
  "pipeline.monitor.alerts": [alerts],
  "pipeline.monitor.alerts.deadLetters": [(deadLetters) => alerts({ deadLetters })],
  "pipeline.monitor.alerts.thresholds": [
    (threshold) => alerts({ thresholds: [threshold] }),
    { metric: o.histogram("sizes"), above: 1 },
  ],
  "pipeline.monitor.graphite": [
    (graphite) => settings({ monitor: { graphite } }),
    { setting: "Graphite" },
  ],
  "PipelineBuilder.eventHub": [(source) => app(same, {}, source), { eventTime: same }],
  "PipelineBuilder.eventHub.csv": [(csv) => app(same, {}, { format: "csv", csv })],
  "PipelineBuilder.eventHub.avro": [(avro) => app(same, {}, { format: "avro", avro })],

  "Stream.mapAsync": [stream((s, options) => s.mapAsync(same, options))],
  "Stream.keyBy": [stream((s, options) => s.keyBy(same, options))],
  "Stream.aggregate": [stream((s, options) => s.aggregate("a", counts, options))],
  "KeyedStream.mapAsync": [keyed((s, options) => s.mapAsync(same, options))],
  "KeyedStream.aggregate": [keyed((s, options) => s.aggregate("a", counts, options))],
  "FoldSteps.fold": [keyed((s, options) => s.fold("a", 0, same, options))],
  "DedupeSteps.dedupe": [keyed((s, options) => s.dedupe("a", options)), { within: "1m" }],
  "JoinSteps.join": [keyed(join), { within: "1m" }],
  "ProcessSteps.process": [keyed((s, options) => s.process("a", options)), { onEvent: same }],
  "WindowedStream.aggregate": [
    keyed((s, options) => s.window(minutes).aggregate("a", counts, options)),
  ],
  "WholeWindowedStream.aggregate": [
    stream((s, options) => s.window(minutes).aggregate("a", counts, options)),
  ],
  "TableSteps.latest": [keyed((s, options) => s.latest("a", options))],
  "TableSteps.joinAsOf": [keyed((s, options) => s.joinAsOf("a", s.latest("b"), options))],
  "OrderSteps.inOrder": [keyed((s, options) => s.inOrder("a", options))],
  "OrderSteps.lag": [keyed((s, options) => s.lag("a", options)), { within: "1m" }],
  "OrderSteps.trailing": [
    keyed((s, options) => s.trailing("a", counts, options)),
    { within: "1m" },
  ],
  hopping: [(options) => o.hopping("1d", "1h", options)],
  session: [(options) => o.session("1m", options)],
  tumbling: [(options) => o.tumbling("1d", options)],

  aggregator: [
    stream((s, options) => s.aggregate("a", { own: o.aggregator(options) })),
    { initial: () => 0, add: same },
  ],
  countDistinct: [(options) => o.countDistinct(same, options)],
  percentile: [(options) => o.percentile(same, 0.5, options)],
  stddev: [(options) => o.stddev(same, options)],
  topK: [(options) => o.topK(same, 3, options)],
  "topK.by": [(key) => o.topK(same, 3, { by: [key] }), { greatest: same }],

  blobSink: [(options) => o.blobSink("files", options), { format: "csv" }],
  consoleSink: [(options) => app((s) => s.to(o.consoleSink(options)))],
  eventHubSink: [(options) => app((s) => s.to(o.eventHubSink("out", options)))],
  foreachBatch: [(options) => app((s) => s.to(o.foreachBatch(same, options)))],
  sqlSink: [(options) => app((s) => s.to(o.sqlSink("rows", options)))],
  "sqlSink(table)": [(table) => o.sqlSink(table), { table: "rows" }],
  tableSink: [(options) => app((s) => s.to(o.tableSink("Rows", options)))],
  // It takes a sink's options whole, and has no use for two of them.
  tableKeys: [(options) => o.tableKeys({ key: 1, row: 1 }, options), {}, ["name", "connection"]],
  "tableKeys(wanted)": [(wanted) => o.tableKeys(wanted), { key: 1 }, ["row"]],
  blobReference: [(options) => o.blobReference("data", "rows.csv", options), { key: same }],
  tableReference: [(options) => o.tableReference("Rows", options)],
  counter: [(options) => o.counter("a", options)],
  gauge: [(options) => o.gauge("a", options)],
  histogram: [(options) => o.histogram("a", options)],

  registerPipeline: [
    (options) => registerPipeline(app(same, {}, { consumerGroup: `g${pipelines}` }), options),
  ],
  registerDashboard: [registerDashboard],
  // It looks for the step once the options have passed, and before it would reach for storage.
  readState: [
    (options) =>
      readState(app(), "step", "key", options).catch((error) => {
        if (!error.message.includes("no such stateful step")) throw error;
      }),
  ],

  testPipeline: [(options) => testPipeline(app(), options)],
  "TestRun.send": [(options) => kit().send([1], options)],
  "TestRun.deliver": [(options) => kit().deliver([], options)],
  "TestRun.crashOnce": [(options) => kit().crashOnce("after-sink-write", options)],
  "TestRun.outage": [(options) => kit().outage(options)],
  "TestRun.skipWaiting": [(options) => kit().skipWaiting(options)],
  "TestRun.expire": [(options) => kit().expire(options)],
  sinkContract: [sinkContract, { sink: same, row: same, readBack: same }],
};

/** A sink of the user's own may have any fields. The rest are objects that onceflow itself made. */
const NOT_OPTIONS = /^(Stream\.to|\w*Stream\.window|SinkWriter|PreparingBatch)\b/;

const REFUSAL = /^(INVALID_PIPELINE|tableKeys needs|the key is)/;

const declared = new Map([...declaredOptions()].filter(([path]) => !NOT_OPTIONS.test(path)));

test("the table has every options object that the package declares", () => {
  expect(Object.keys(TAKERS).sort()).toEqual([...declared.keys()].sort());
});

describe.each(Object.entries(TAKERS))("%s", (path, [take, least = {}, untyped = []]) => {
  const names = declared.get(path) ?? [];
  const outcomeOf = async (options) => {
    try {
      await take(options);
      return "accepted";
    } catch (error) {
      return error.message;
    }
  };
  const outcomeWith = (name, value) => outcomeOf({ ...least, [name]: value });

  test("knows every declared name, and gives the nearest for another", async () => {
    expect(await outcomeOf(least)).toBe("accepted");
    for (const name of names) {
      expect(await outcomeWith(name, least[name])).toBe("accepted");
      const slip = name.toUpperCase();
      expect(await outcomeWith(slip, 1)).toContain(`no option "${slip}". Did you mean ${name}?`);
    }
  });

  test("refuses what is not an object, and a wrong type of value", async () => {
    for (const options of ["not valid.at.all", 5, true, same, new Map()]) {
      expect.soft(await outcomeOf(options), String(options)).toMatch(REFUSAL);
    }
    // No option takes a promise, and a forgotten `await` gives one.
    for (const name of names.filter((name) => !untyped.includes(name))) {
      expect.soft(await outcomeWith(name, Promise.resolve()), name).toMatch(REFUSAL);
    }
  });
});
