import { count, pipeline, session, sum, tableSink, tumbling } from "onceflow";
import { describe, expect, test } from "vitest";
import { findState, summarizeState } from "../../../src/cli/operate/inspect/state.js";
import { redrive } from "../../../src/engine/repair/redrive.js";
import { at, lettersOf, out, story } from "../../support/stories.js";
import { all, put, run, toolOn, World } from "./world.js";

const T = Date.parse("2026-03-01T11:00:00Z");
const second = (seconds) => new Date(T + seconds * 1000);
const fail = (error) => {
  throw error;
};
const rowsIn = async (tool, step, key) =>
  (await findState(tool, { step, key, limit: 100 })).rows.map(({ row }) => row);

test("state shows calendar windows, kept windows and capped sessions as rows", async () => {
  const n = { n: count() };
  const app = pipeline("app", (p) => {
    const keyed = p
      .eventHub("in", { eventTime: (e) => second(e.t), watermarkDelay: "30s" })
      .keyBy((e) => e.k);
    const steps = [
      keyed.window(tumbling("1mo", { timeZone: String })).aggregate("months", n),
      keyed.window(tumbling("10s")).aggregate("kept", n, { lateness: "1h" }),
      keyed.window(session("1m", { maxDuration: "50s" })).aggregate("capped", n),
    ];
    steps.forEach((step, index) => step.to(out(`out-${index}`)));
  });
  const world = new World({ partitions: 1 });
  const key = "Asia/Tokyo";
  put(
    world,
    [1, 2, 55].map((t) => ({ k: key, t })),
  );
  await run(world, app);
  const tool = toolOn(world, app);
  const row = (windowStart, windowEnd, n) => ({ key, windowStart, windowEnd, n });
  expect(await rowsIn(tool, "months", key)).toEqual([
    row(new Date("2026-02-28T15:00Z"), new Date("2026-03-31T15:00Z"), 3),
  ]);
  expect(await rowsIn(tool, "kept")).toEqual([
    row(second(0), second(10), 2),
    row(second(50), second(60), 1),
  ]);
  expect(await rowsIn(tool, "capped")).toEqual([
    row(second(1), second(51), 2),
    row(second(55), second(105), 1),
  ]);
  expect((await summarizeState(tool)).map(({ kind, entries }) => [kind, entries])).toEqual([
    ['aggregate over session(1m, at most 50s) with emit "append"', 2],
    ['aggregate over tumbling(10s) with emit "append"', 2],
    [`aggregate over tumbling(1mo, each key's zone) with emit "append"`, 1],
  ]);
});

describe("with no key", () => {
  test("a window takes the events of all partitions, and its late ones are unchanged", async () => {
    const steps = (events) => {
      const rows = events.window(tumbling("10s")).aggregate("w", { n: count() });
      rows.late.to(out("late"));
      return rows;
    };
    const run = story(steps, { partitions: 3 });
    for (const partition of [0, 1, 2]) await run.deliver([{ t: partition }], { partition });
    await run.deliver([{ t: 11 }, { t: 3, key: "mine" }], { partition: 0 });
    await run.finish();
    expect(run.rows("out")).toStrictEqual([
      { windowStart: at(0), windowEnd: at(10), n: 3 },
      { windowStart: at(10), windowEnd: at(20), n: 1 },
    ]);
    expect(run.rows("late")).toEqual([{ t: 3, key: "mine" }]);
  });

  test("a late event that no sink takes is a dead letter", async () => {
    const run = story((events) => events.window(session("1s")).aggregate("w", { n: count() }));
    await run.deliver([{ t: 11 }, { t: 3 }]);
    expect(lettersOf(run)).toEqual(["w LATE"]);
  });

  test("rows and late events need a key before a step that takes one", () => {
    const rowsOf = (events) => events.window(tumbling("1m")).aggregate("w", { n: count() });
    const dedupe = (stream) => stream.dedupe("d", { within: "1s" });
    expect(() => story((events) => dedupe(rowsOf(events)))).toThrow("Call keyBy first");
    expect(() => story((events) => dedupe(rowsOf(events).late))).toThrow("Call keyBy first");
  });

  const totals = (refuses) =>
    pipeline("app", (p) => {
      const events = p.eventHub("in", { eventTime: (e) => second(e.n), watermarkDelay: "1h" });
      const total = { total: sum((e) => (refuses(e) ? "text" : e.n)) };
      events.aggregate("all", total).to(tableSink("All"));
      events
        .window(tumbling("1m"))
        .aggregate("minutes", total, { emit: "update" })
        .to(tableSink("Minutes"));
    });

  test("a table has one row for each result, which a redrive completes and state shows", async () => {
    const world = new World({ partitions: 2 });
    put(world, [{ n: 1 }, { n: 2 }]);
    put(world, [{ n: 4 }, { n: 64 }], "1");
    await run(
      world,
      totals((e) => e.n === 2),
    );
    const mended = totals(() => false);
    await redrive(toolOn(world, mended), {}, fail);
    await run(world, mended);

    const stored = async (name) => {
      const rows = await all(world.services.table(name).query());
      return rows.map(({ partitionKey, rowKey, cells }) => [
        partitionKey,
        rowKey,
        cells.total,
        cells.key,
      ]);
    };
    const span = (from) => `${second(from).toISOString()}|${second(from + 60).toISOString()}`;
    expect(await stored("All")).toEqual([["all", "~z", 71, undefined]]);
    expect(await stored("Minutes")).toEqual([
      [span(0), "~z", 7, undefined],
      [span(60), "~z", 64, undefined],
    ]);
    const tool = toolOn(world, mended);
    expect(await rowsIn(tool, "all")).toEqual([{ key: null, total: 71 }]);
    expect(await rowsIn(tool, "minutes", "null")).toMatchObject([{ total: 7 }, { total: 64 }]);
  });
});
