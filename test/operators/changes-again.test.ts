import { aggregator, count, max, pipeline, session, sum, tumbling } from "onceflow";
import { describe, expect, test } from "vitest";
import { changesOut, changesStory } from "../support/changes.js";
import { at, lettersOf } from "../support/stories.js";

const byKey = (events) => events.keyBy((e) => e.k);
const table = (events, name = "table") => byKey(events).latest(name, { isDelete: (e) => e.gone });
const upTo = (length) => Array.from({ length }, (_, index) => index);
const value = (e) => e.v;

describe.each([
  ["takes rows back", { total: sum(value) }],
  ["merges afresh", { total: max(value) }],
])("an aggregate of changes that %s", (_, columns) => {
  test("keeps its one row when a stream with no key has none left", async () => {
    const run = changesStory((events) =>
      table(events)
        .union()
        .aggregate("all", { n: count(), ...columns }),
    );
    await run.deliver([{ k: "a", v: 5 }]);
    expect(run.rows("out")).toEqual([{ n: 1, total: 5 }]);
    await run.deliver([{ k: "a", gone: true }]);
    expect(run.rows("out")).toEqual([{ n: 0, total: null }]);
  });

  test("drops a row's old version when it refuses the new one", async () => {
    const run = changesStory((events) =>
      table(events)
        .keyBy(() => "all")
        .aggregate("all", columns),
    );
    await run.deliver([
      { k: "a", v: 5 },
      { k: "b", v: 2 },
    ]);
    await run.deliver([{ k: "a", v: {} }]);
    expect(run.rows("out")).toEqual([{ key: "all", total: 2 }]);
    expect(lettersOf(run)).toEqual(["all BAD_VALUE"]);
  });

  test("forgets closed windows, and so do the ledgers", async () => {
    const steps = (events) => {
      const seconds = byKey(events)
        .window(tumbling("1s"))
        .aggregate("seconds", { v: count() }, { emit: "changes" });
      seconds.to(changesOut("each"));
      seconds
        .window(tumbling("2s"))
        .aggregate("pairs", columns, { emit: "changes" })
        .to(changesOut("pair"));
      return seconds.aggregate("ever", { n: count(), ...columns });
    };
    const run = changesStory(steps, { batchSize: 5, options: { maxStateBytes: 8000 } });
    await run.deliver(upTo(300).map((t) => ({ k: "a", t })));
    expect(run.rows("out")).toMatchObject([{ n: 300 }]);
    expect(run.rows("pair")).toHaveLength(150);
  });
});

test("a change in a large group merges a few branches, and not every row", async () => {
  let merges = 0;
  const most = aggregator({
    initial: () => 0,
    add: (_, e) => e.v,
    merge: (a, b) => (merges++, Math.max(a, b)),
  });
  const run = changesStory((events) =>
    table(events)
      .keyBy(() => "all")
      .aggregate("all", { most }),
  );
  await run.deliver(upTo(2000).map((v) => ({ k: v, v })));
  merges = 0;
  await run.deliver([{ k: 1999, gone: true }]);
  expect(run.rows("out")).toEqual([{ key: "all", most: 1998 }]);
  expect(merges).toBeLessThan(50);
});

test("a merge that throws deletes the group's row, until a change mends it", async () => {
  const merge = (a, b) => (a < 0 || b < 0 ? a.boom.boom : a + b);
  const total = aggregator({ initial: () => 0, add: (_, e) => e.v, merge });
  const run = changesStory((events) =>
    table(events)
      .keyBy(() => "all")
      .aggregate("all", { total }),
  );
  await run.deliver([{ k: "a", v: 1 }]);
  await run.deliver([{ k: "b", v: -1 }]);
  expect([run.rows("out"), lettersOf(run)]).toEqual([[], ["all CALLBACK_THREW"]]);
  await run.deliver([{ k: "b", v: 2 }]);
  expect(run.rows("out")).toEqual([{ key: "all", total: 3 }]);
});

describe("a join of changes", () => {
  const joined = (options) => (events) =>
    table(
      events.filter((e) => e.k !== "parent"),
      "children",
    )
      .keyBy(() => "parent")
      .join(
        "pairs",
        table(
          events.filter((e) => e.k === "parent"),
          "parents",
        ),
        options,
      )
      .map(({ left, right }) => [left.v, right?.v]);

  test("follows one change to many rows in bounded batches", async () => {
    const sizes = [];
    const sink = {
      ...changesOut("sizes"),
      open: () => ({ prepare: (rows) => void sizes.push(rows.length) }),
    };
    const run = changesStory((events) => joined()(events).to(sink), {
      options: { maxStepBytes: 50_000 },
    });
    await run.deliver([{ k: "parent", v: "old" }, ...upTo(300).map((v) => ({ k: v, v }))]);
    await run.deliver([{ k: "parent", v: "new" }]);
    expect(run.rows("out").sort(([a], [b]) => a - b)).toEqual(upTo(300).map((v) => [v, "new"]));
    expect(Math.max(...sizes)).toBeLessThan(100);
  });

  test("takes a pair on which where throws for no match", async () => {
    const run = changesStory(joined({ type: "left", where: (left) => left.v.length > 0 }));
    await run.deliver([{ k: "parent", v: "p" }]);
    await run.deliver([{ k: "a", v: null }]);
    expect(run.rows("out")).toEqual([[null, undefined]]);
    expect(lettersOf(run)).toEqual(["pairs CALLBACK_THREW"]);
  });
});

describe("joinAsOf", () => {
  const priced = (events) =>
    byKey(events.filter((e) => e.isSale))
      .joinAsOf("priced", table(events.filter((e) => !e.isSale)))
      .map(({ event, row }) => [event.t, row?.v]);
  const sale = (t) => ({ k: "a", t, isSale: true });

  test("reports a late version, and gives it to the events to come", async () => {
    const run = changesStory(priced);
    await run.deliver([{ k: "a", t: 0, v: 1 }, sale(5), sale(9)]);
    await run.deliver([{ k: "a", t: 3, v: 2 }]);
    await run.finish();
    expect(run.rows("out")).toEqual([
      [5, 1],
      [9, 2],
    ]);
    expect(lettersOf(run)).toEqual(["priced LATE"]);
  });

  test("keeps only the versions that an event can still need", async () => {
    const run = changesStory(priced, { batchSize: 10, options: { maxStateBytes: 4000 } });
    await run.deliver(upTo(200).flatMap((t) => [{ k: "a", t, v: t }, sale(t)]));
    await run.finish();
    expect(run.rows("out")).toEqual(upTo(200).map((t) => [t, t]));
  });

  test("goes on without a table whose hub has fallen silent", async () => {
    const run = changesStory((events, p) => {
      const prices = table(p.eventHub("prices", { eventTime: (e) => at(e.t) }));
      return byKey(events)
        .joinAsOf("priced", prices)
        .map(({ row }) => row.v);
    });
    await run.deliver([{ k: "a", t: -3600, v: 7 }], { hub: "prices" });
    for (const t of upTo(6)) {
      await run.deliver([sale(30 * t)], { hub: "in" });
      await run.advance("30s");
    }
    expect(run.rows("out").length).toBeGreaterThanOrEqual(5);
    expect([new Set(run.rows("out")), lettersOf(run)]).toEqual([new Set([7]), []]);
  });
});

const n = { n: count() };
test.each([
  ["no window could ever close", (e) => table(e).window(tumbling("1h")).aggregate("a", n)],
  ["only tumbling() or hopping()", (e) => table(e).window(session("1h")).aggregate("a", n)],
  [
    "needs a merge",
    (e) => table(e).aggregate("a", { n: aggregator({ initial: () => 0, add: (a) => a }) }),
  ],
  ["no migration", (e) => table(e).aggregate("a", n, { version: 2 })],
  ['use "changes", not "update"', (e) => table(e).aggregate("a", n, { emit: "update" })],
  ["one side changes", (e) => table(e).join("j", byKey(e))],
  ["use joinAsOf", (e) => byKey(e).join("j", table(e), { within: "1s" })],
  ["Leave out within", (e) => table(e).join("j", table(e, "other"), { within: "1s" })],
  ["straight from latest", (e) => byKey(e).joinAsOf("j", table(e).map(value))],
])("a pipeline is refused: %s", (problem, steps) => {
  expect(() => pipeline("app", (p) => steps(p.eventHub("in")).to(changesOut()))).toThrow(problem);
});
