// Where changes meet unions, idleness, deployments, repairs and sinks that refuse.
import { createHash } from "node:crypto";
import {
  blobSink,
  count,
  eventHubSink,
  foreachBatch,
  pipeline,
  sum,
  tableSink,
  tumbling,
} from "onceflow";
import { pipelineContextOf } from "../../src/engine/pipeline-context.js";
import { planSkip, skipEvent } from "../../src/engine/repair/skip-event.js";
import { World } from "../engine/world.js";
import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import { changesOut, changesStory } from "../support/changes.js";
import { lettersOf, NOON } from "../support/stories.js";

const byKey = (events) => events.keyBy((e) => e.k);
const table = (events, name = "table") => byKey(events).latest(name, { isDelete: (e) => e.gone });
const n = { n: count() };

test.each([true, false])(
  "a delete in a union does not run the watermark ahead (partitioned %s)",
  async (partitioned) => {
    const run = changesStory((events) => {
      const quick = byKey(events.filter((e) => e.k === "q"))
        .window(tumbling("10s"))
        .aggregate("quick", n, { emit: "changes" })
        .filter((row) => row.n < 2);
      const slow = byKey(events.filter((e) => e.k === "s"))
        .window(tumbling("10s"))
        .aggregate("slow", n, { emit: "changes", lateness: "1h" });
      return quick
        .union(slow)
        .keyBy((r) => r.key, { partitioned })
        .aggregate("all", { n: sum((r) => r.n) });
    });
    await run.deliver([{ k: "s", t: 1 }]);
    await run.deliver([{ k: "q", t: 100 }]);
    await run.deliver([{ k: "q", t: 101 }]);
    await run.deliver([{ k: "s", t: 2 }]);
    expect([run.rows("out"), lettersOf(run)]).toEqual([[{ key: "s", n: 2 }], []]);
  },
);

const T = NOON.getTime();
const change = (op, row, s) => ({
  before: op === "d" ? row : null,
  after: op === "d" ? null : row,
  source: { ts_ms: T + s },
  op,
  ts_ms: T,
});

test.each([
  ["mapBatch#1", (rows) => rows.mapBatch((all) => all).keyBy((row) => row.id)],
  ["own", (rows) => rows.keyBy((row) => row.id).process("own", { onEvent: (row) => [row] })],
])("latest needs an isDelete if %s could lose a change feed's deletes", (step, steps) => {
  const app = (options) =>
    pipeline("app", (p) =>
      steps(p.eventHub("in", { format: "debezium" }))
        .latest("rows", options)
        .to(changesOut()),
    );
  expect(() => app()).toThrow(`"${step}" makes rows of its own`);
  expect(app({ isDelete: (row) => row.gone }).name).toBe("app");
});

test("a version that is too large for a shuffle takes the old one out", async () => {
  const pad = (k) => createHash("shake256", { outputLength: 3000 }).update(k).digest("base64");
  const run = changesStory(
    (events) =>
      table(events)
        .map((e) => (e.isBig ? pad(e.k) : ""))
        .keyBy(() => "all")
        .aggregate("all", n),
    { options: { shuffle: { maxChunkBytes: 2048 } } },
  );
  await run.deliver([{ k: "a" }, { k: "b" }]);
  await run.deliver([{ k: "a", isBig: true }]);
  expect([run.rows("out"), lettersOf(run)]).toEqual([[{ key: "all", n: 1 }], ["all TOO_LARGE"]]);
});

test("one key's results from two partitions each count", async () => {
  const run = changesStory(
    (events) =>
      events
        .keyBy((e) => e.k, { partitioned: true })
        .aggregate("parts", n, { emit: "changes" })
        .keyBy((r) => r.key)
        .aggregate("all", { n: sum((r) => r.n) }),
    { partitions: 2 },
  );
  await run.deliver([{ k: "a" }, { k: "a" }], { partition: 0 });
  await run.deliver([{ k: "a" }], { partition: 1 });
  expect([run.rows("out"), lettersOf(run)]).toEqual([[{ key: "a", n: 3 }], []]);
});

test("discarding a maker is refused even if its successor emits updates", async () => {
  const app = (name, emit, options) =>
    pipeline(
      "app",
      (p) => byKey(p.eventHub("in")).aggregate(name, n, { emit }).to(changesOut()),
      options,
    );
  const run = testPipeline(app("n", "changes"));
  await run.deliver([{ k: "a" }]);
  run.restart(app("m", "update", { discard: ["n"] }));
  await expect(run.deliver([{ k: "b" }])).rejects.toThrow(/PLAN_CHANGED/);
});

test("a Debezium delete survives joinAsOf", async () => {
  const run = testPipeline(
    pipeline("app", (p) => {
      const prices = byKey(p.eventHub("prices")).latest("prices");
      p.eventHub("in", { format: "debezium" })
        .keyBy((r) => r.id)
        .joinAsOf("priced", prices)
        .latest("rows")
        .to(changesOut());
    }),
    { now: new Date(T + 60_000) },
  );
  await run.deliver([change("c", { id: 1 }, 0), change("d", { id: 1 }, 1)], { hub: "in" });
  await run.finish();
  expect(run.rows("out")).toEqual([]);
});

test.each([
  ["hub", () => eventHubSink("changes", { name: "out" }), "x".repeat(1_100_000)],
  [
    "typed file",
    () =>
      blobSink("changes", {
        name: "out",
        format: "parquet",
        columns: { k: "string", v: "number" },
      }),
    "text",
  ],
])("a delete reaches a %s after an update that it refused", async (_, sink, bad) => {
  const run = testPipeline(
    pipeline("app", (p) =>
      table(p.eventHub("in"))
        .map((e) => ({ k: e.k, v: e.bad ? bad : 1 }))
        .to(sink()),
    ),
  );
  for (const e of [{ k: "a" }, { k: "a", bad: true }, { k: "a", gone: true }])
    await run.deliver([e]);
  expect([run.rows("out"), lettersOf(run)]).toEqual([[], ["out ROW_REFUSED"]]);
});

test("skipping a row's new version in a shuffle takes the old one out", async () => {
  const world = new World();
  const total = sum((e) => (e.bad ? e.boom.boom : e.v));
  const app = world.instance(
    pipeline(
      "app",
      (p) =>
        p
          .eventHub("in")
          .keyBy((e) => e.k, { partitioned: true })
          .latest("rows")
          .keyBy(() => "g")
          .aggregate("all", { total })
          .to(tableSink("Rows")),
      { onError: "halt", shuffle: { partitions: 1 } },
    ),
  );
  const shuffled = (from) =>
    app.runtime.receive(
      { stage: "shuffle-1", partition: "0" },
      world.services.hub("app-shuffle-1").events("0", from),
    );
  world.send(1, { k: "a", v: 5 });
  world.send(1, { k: "b", v: 1 });
  await app.receive(0, 1);
  await shuffled(0);
  world.send(1, { k: "a", bad: true });
  await app.receive(2, 2);
  const error = await shuffled(1).catch((e) => e);
  const context = pipelineContextOf(app.plan, world.services);
  await skipEvent(context, await planSkip(context, /refused (\S+)/.exec(error.message)[1]));
  expect((await world.services.table("Rows").get("all", "g")).cells.total).toBe(1);
});

test.each(["append", "changes"])(
  "an idle hub's open hour holds back a union (%s)",
  async (emit) => {
    const run = changesStory((events, p) => {
      const other = p.eventHub("other", {
        eventTime: (e) => new Date(T + e.t * 1000),
        maxEarly: "1d",
      });
      const hours = (s, name) =>
        byKey(s)
          .window(tumbling("1s"))
          .aggregate(name + "s", n, { emit: "changes" })
          .window(tumbling("1h"))
          .aggregate(name + "h", { n: sum((r) => r.n) }, { emit });
      return byKey(
        hours(events, "a")
          .union(hours(other, "b"))
          .map((r) => ({ k: r.key, n: r.n })),
      ).aggregate("ever", { n: sum((r) => r.n) }, { emit: "changes" });
    });
    await run.deliver([{ k: "a", t: 0 }], { hub: "in" });
    for (let i = 1; i <= 8; i++) {
      await run.deliver([{ k: "b", t: i * 3600 }], { hub: "other" });
      await run.advance("30s");
    }
    await run.deliver([{ k: "a", t: 300 }], { hub: "in" });
    await run.finish();
    expect([run.rows("out").find((r) => r.key === "a"), lettersOf(run)]).toEqual([
      { key: "a", n: 2 },
      [],
    ]);
  },
);

test("a total of windows' changes names a row that comes after it has gone on without its hub", async () => {
  const run = changesStory((events, p) => {
    const other = p.eventHub("other", {
      eventTime: (e) => new Date(T + e.t * 1000),
      maxEarly: "1d",
    });
    const seconds = (s, name) =>
      byKey(s).window(tumbling("1s")).aggregate(name, n, { emit: "changes" });
    return seconds(events, "a")
      .union(seconds(other, "b"))
      .keyBy((r) => r.key)
      .aggregate("ever", { n: sum((r) => r.n) });
  });
  await run.deliver([{ k: "a", t: 0 }], { hub: "in" });
  for (let i = 1; i <= 8; i++) {
    await run.deliver([{ k: "b", t: i * 3600 }], { hub: "other" });
    await run.advance("30s");
  }
  await run.deliver([{ k: "a", t: 300 }], { hub: "in" });
  expect(lettersOf(run)).toEqual(["ever LATE"]);
  expect(run.deadLetters()[0].reason).toContain("Raise its idleTimeout");
});

test("the remedy for other aggregates over changes can be followed", async () => {
  const app = (columns, options) =>
    pipeline("app", (p) =>
      table(p.eventHub("in")).aggregate("all", columns, options).to(changesOut()),
    );
  const run = testPipeline(app(n));
  await run.deliver([{ k: "a" }]);
  run.restart(app({ ...n, m: count() }));
  const error = await run.deliver([{ k: "a" }]).catch((e) => e);
  expect(error.message).toMatch(/PLAN_CHANGED.*Give it a new name, and add discard/);
});

test("a removed branch of one step loses its rows as they change", async () => {
  const app = (both) =>
    pipeline("app", (p) => {
      const rows = table(p.eventHub("in"));
      (both ? rows.union(rows) : rows)
        .keyBy(() => "g")
        .aggregate("all", n)
        .to(changesOut());
    });
  const run = testPipeline(app(true));
  await run.deliver([{ k: "a" }]);
  run.restart(app(false));
  await run.deliver([{ k: "a" }]);
  expect(run.rows("out")).toEqual([{ key: "g", n: 1 }]);
});

test("adding a branch to a union does not let one step's rows take another's ids", async () => {
  // "x" feeds branch 1, then "y" does, while the order of the makers stays.
  const app = (order) =>
    pipeline("app", (p) => {
      const events = p.eventHub("in");
      const x = table(
        events.filter((e) => e.x),
        "x",
      );
      const y = table(
        events.filter((e) => !e.x),
        "y",
      );
      const [first, ...rest] = order(x, y);
      first.union(...rest).to(changesOut());
    });
  const run = testPipeline(app((x, y) => [x, y]));
  await run.deliver([{ k: "a", v: "y" }]);
  run.restart(app((x, y) => [x.filter((e) => e.v === "none"), x, y]));
  await expect(run.deliver([{ k: "a", x: true }])).rejects.toThrow(/PLAN_CHANGED.*step "y"/);
});

test("a window that closes and is corrected within one batch gives one row in it", async () => {
  const batches = [];
  const sink = foreachBatch((rows) => batches.push(rows.map(({ value }) => value.n)));
  const app = pipeline("app", (p) =>
    p
      .eventHub("in", { eventTime: (e) => new Date(T + 1000 * e.t), maxEarly: "1d" })
      .keyBy(() => "a")
      .window(tumbling("10s"))
      .aggregate("counts", n, { lateness: "1m" })
      .to(sink),
  );
  await testPipeline(app, { now: NOON }).deliver([{ t: 1 }, { t: 15 }, { t: 16 }, { t: 2 }]);
  expect(batches).toEqual([[2]]);
});
