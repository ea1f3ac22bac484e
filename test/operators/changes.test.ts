import { count, foreachBatch, pipeline } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { lettersOf } from "../support/stories.js";
import { changesOut, changesStory } from "../support/changes.js";

const byKey = (events) => events.keyBy((e) => e.k);
const counts = (events, name = "n") =>
  byKey(events).aggregate(name, { n: count() }, { emit: "changes" });
const times = (n, event) => Array.from({ length: n }, () => event);

describe.each([1, 1000])("at batch size %i", (batchSize) => {
  test("a row that a filter now drops is deleted", async () => {
    const run = changesStory((events) => counts(events).filter((row) => row.n < 3), { batchSize });
    await run.deliver([{ k: "b" }, ...times(5, { k: "a" })]);
    expect(run.rows("out")).toEqual([{ key: "b", n: 1 }]);
  });

  test("the rows that a flatMap no longer makes are deleted", async () => {
    const run = changesStory((events) => counts(events).flatMap(({ n }) => times(4 - n, n)), {
      batchSize,
    });
    await run.deliver([{ k: "a" }]);
    expect(run.rows("out")).toEqual([1, 1, 1]);
    await run.deliver(times(2, { k: "a" }));
    expect(run.rows("out")).toEqual([3]);
  });
});

test("a delete has the row that was sent, and no callback runs to make it", async () => {
  const sent = [];
  let calls = 0;
  const app = pipeline("app", (p) =>
    byKey(p.eventHub("in"))
      .latest("rows", { isDelete: (e) => e.gone })
      .map((e) => ({ v: e.v, call: ++calls }))
      .to({
        name: "out",
        takesDeletes: true,
        open: () => ({
          prepare: (rows) =>
            rows.map(({ value, isDelete, previous }) => [value, isDelete, previous?.value]),
          write: async (rows) => void sent.push(...rows),
        }),
      }),
  );
  const run = testPipeline(app);
  for (const event of [{ v: 1 }, { v: 2 }, { gone: true }, { gone: true }]) {
    await run.deliver([{ k: "a", ...event }]);
  }
  expect(sent).toEqual([
    [{ v: 1, call: 1 }, false, undefined],
    [{ v: 2, call: 2 }, false, { v: 1, call: 1 }],
    [{ v: 2, call: 2 }, true, undefined],
  ]);
});

test("a row whose new version is refused is deleted, and not left stale", async () => {
  const run = changesStory((events) =>
    byKey(events)
      .latest("rows")
      .map((e) => e.v.toUpperCase()),
  );
  await run.deliver([{ k: "a", v: "x" }]);
  await run.deliver([{ k: "a", v: null }]);
  expect(run.rows("out")).toEqual([]);
  expect(lettersOf(run)).toEqual(["map#1 CALLBACK_THREW"]);
});

test("an older event neither replaces a row nor brings a deleted one back", async () => {
  const run = changesStory((events) => byKey(events).latest("rows", { isDelete: (e) => e.gone }));
  await run.deliver([
    { k: "a", t: 5 },
    { k: "b", t: 5, gone: true },
  ]);
  run.restart();
  await run.deliver([
    { k: "a", t: 4 },
    { k: "b", t: 4 },
  ]);
  expect(run.rows("out")).toEqual([{ k: "a", t: 5 }]);
});

describe("a deployment", () => {
  const small = (rows) => rows.filter((row) => row.n < 2);
  const app = (steps, sink, options) =>
    pipeline("app", (p) => small(steps(p.eventHub("in"))).to(changesOut(sink)), options);

  test("that renames the step and the sink still deletes what was sent before", async () => {
    const deleted = [];
    const run = testPipeline(app(counts, "old"));
    await run.deliver([{ k: "a" }]);
    const prepare = (rows) => void deleted.push(...rows.filter((row) => row.isDelete));
    const sink = { ...changesOut("new"), open: () => ({ prepare }) };
    const renamed = { n: "m", old: "new" };
    run.restart(pipeline("app", (p) => small(counts(p.eventHub("in"), "m")).to(sink), { renamed }));
    await run.deliver([{ k: "a" }]);
    expect(deleted.map(({ value }) => value)).toEqual([{ key: "a", n: 1 }]);
  });

  test("is refused if it would leave a consumer with rows that nothing updates", async () => {
    const run = testPipeline(app(counts, "out"));
    await run.deliver([{ k: "a" }]);
    run.restart(app((events) => counts(events, "m"), "out", { discard: ["n"] }));
    await expect(run.deliver([{ k: "a" }])).rejects.toThrow(
      /PLAN_CHANGED.*"out" holds rows from step "n"/,
    );
    run.restart(app((events) => counts(events, "m"), "fresh", { discard: ["n", "out"] }));
    await run.deliver();
    expect(run.rows("fresh")).toEqual([{ key: "a", n: 1 }]);
  });
});

test.each([
  ["takesDeletes", (rows) => rows.to(foreachBatch(() => undefined))],
  ["cannot take a row back", (rows) => rows.process("p", { onEvent() {} }).to(changesOut())],
  ["cannot take a row back", (rows) => rows.dedupe("d", { within: "1s" }).to(changesOut())],
  ["cannot take a row back", (rows) => rows.fold("f", 0, (n) => n).to(changesOut())],
  ["could not be traced", (rows) => rows.mapBatch((all) => all).to(changesOut())],
  ['all emit "changes"', (rows, events) => rows.union(events).to(changesOut())],
])("changes are refused where a delete would be lost: %s", (problem, steps) => {
  const build = (events) => steps(counts(events), events);
  expect(() => pipeline("app", (p) => build(p.eventHub("in")))).toThrow(problem);
});
