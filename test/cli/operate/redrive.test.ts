import { count, foreachBatch, pipeline, sum, tableSink, tumbling } from "onceflow";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { findLetters } from "../../../src/engine/repair/find-letters.js";
import { redrive } from "../../../src/engine/repair/redrive.js";
import { resetPipeline } from "../../../src/engine/repair/reset.js";
import { all, damage, pump, put, run, toolOn, World, writesBy } from "./world.js";

const fail = (error) => {
  throw error;
};
const letters = (context, filter = {}) => all(findLetters(context, filter, fail));

/** Sums `n`. The place named `at` refuses the records for which `refuses` holds. */
function app(at, refuses, options = {}) {
  const check = (place, e) => (place === at && refuses(e) ? fail(new Error("refused")) : e);
  const schema = z.any().refine((e) => !(at === "schema" && refuses(e)));
  return pipeline(
    "app",
    (p) =>
      p
        .eventHub("in", { schema })
        .map((e) => check("map", e))
        .keyBy((e) => check("keyBy", e) && "a")
        .aggregate("totals", { events: count(), total: sum((e) => check("aggregate", e).n) })
        .to(tableSink("Totals")),
    options,
  );
}
const odd = (e) => e.n % 2 === 1;
const never = () => false;

async function withOddRefused(at = "map", options = {}) {
  const world = new World({ partitions: 2 });
  world.send(10);
  world.send(10, { partition: "1" });
  const instance = await run(world, app(at, odd, options));
  const fixed = () => toolOn(world, app(at, never, options));
  const total = () => pump(world, instance).then(() => world.total());
  return { world, fixed, total };
}

describe.each(["schema", "map", "keyBy", "aggregate"])("records refused by %s", (at) => {
  test("count once, though the redrive runs three times at once and then again", async () => {
    const { fixed, total, world } = await withOddRefused(at);
    // Past the shuffle, only a redrive gets the records by the old code.
    const settle = async () => (await run(world, app(at, never))) && total();
    expect(await total()).toEqual({ events: 10, total: 40 });
    await Promise.all([1, 2, 3].map(() => redrive(fixed(), {}, fail)));
    expect(await settle()).toEqual({ events: 20, total: 90 });
    expect(await redrive(fixed(), {}, fail)).toMatchObject({ redriven: 0, alreadyRedriven: 10 });
    expect(await settle()).toEqual({ events: 20, total: 90 });
  });
});

test("a redrive that dies at any one of its calls is completed by the next", async () => {
  for (let survives = 0, hasDied = true; hasDied; survives++) {
    const { world, fixed } = await withOddRefused("aggregate", { maxBatchEvents: 4 });
    const dying = fixed();
    let calls = 0;
    // The fatal call takes effect, and no later one does.
    const act = async (call) => {
      const result = calls <= survives ? call() : undefined;
      return calls++ < survives ? result : (await result, fail(new Error("killed")));
    };
    dying.tool.intercept(/^(blob|table)\./, act, Infinity);
    await redrive(dying, {}, fail).catch(() => {});
    hasDied = calls > survives;
    await redrive(fixed(), {}, fail);
    expect(await world.total(), `after ${survives} calls`).toEqual({ events: 20, total: 90 });
  }
});

test("batches are bounded, a limit holds, and a dry run writes nothing", async () => {
  const { world, fixed, total } = await withOddRefused("map", { maxBatchEvents: 2 });
  const dry = fixed();
  expect((await redrive(dry, { dryRun: true }, fail)).redriven).toBe(10);
  expect(writesBy(dry)).toEqual([]);
  const batches = async () => (await world.records()).filter((r) => r.kind === "batch").length;
  const before = await batches();
  expect((await redrive(fixed(), { limit: 5 }, fail)).redriven).toBe(5);
  expect((await batches()) - before).toBe(3);
  expect((await total()).events).toBe(15);
});

test.each(["schema", "map"])(
  "what %s refuses again is one new letter, which counts once",
  async (at) => {
    const world = new World();
    put(world, [[{ n: 0 }, { n: 1 }, { n: 2 }, { n: 3 }]]);
    const instance = await run(world, app(at, odd));
    const result = await redrive(toolOn(world, app(at, odd)), {}, fail);
    expect(result).toMatchObject({ redriven: 2, newDeadLetters: 2 });
    const fixed = toolOn(world, app(at, never));
    expect((await letters(fixed)).map((l) => [l.letter.uid, l.status])).toEqual([
      ["in/0/0.1", "redriven"],
      ["in/0/0.3", "redriven"],
      ["in/0/0.1", "open"],
      ["in/0/0.3", "open"],
    ]);
    await redrive(fixed, {}, fail);
    await pump(world, instance);
    expect(await world.total()).toEqual({ events: 4, total: 6 });
  },
);

describe("a source that decodes differently now", () => {
  const decoding = (decode, rows = []) =>
    pipeline("app", (p) =>
      p
        .eventHub("in", { decode, schema: z.number() })
        .to(foreachBatch((batch) => void rows.push(...batch.map((row) => row.value)))),
    );

  test("gives every record of an event that could not be read", async () => {
    const world = new World();
    put(world, ["1;2;3"]);
    await run(
      world,
      decoding(() => fail(new Error("no"))),
    );
    const rows = [];
    const split = (body) => String(Buffer.from(body)).split(";").map(Number);
    await redrive(toolOn(world, decoding(split, rows)), {}, fail);
    expect(rows).toEqual([1, 2, 3]);
  });

  test.each([[[]], [["x", "x"]], [[1]], ["throws"]])(
    "does not lose a record to %j",
    async (now) => {
      const world = new World();
      put(world, ["body"]);
      await (
        await run(
          world,
          decoding(() => [1, 2, "x"]),
        )
      ).runtime.close();
      const rows = [];
      const tool = toolOn(
        world,
        decoding(() => (now === "throws" ? fail(new Error("no")) : now), rows),
      );
      await redrive(tool, {}, fail);
      const open = (await letters(tool)).filter(({ status }) => status === "open");
      expect(open.map(({ letter }) => letter.uid)).toEqual(["in/0/0.2"]);
      expect(rows).toEqual([]);
    },
  );
});

test("a record goes only down the branch that refused it", async () => {
  const world = new World();
  const [kept, picky] = [[], []];
  const into = (rows, name) =>
    foreachBatch((batch) => void rows.push(...batch.map((r) => r.value.n)), { name });
  const branching = (refuses) =>
    pipeline("app", (p) => {
      const events = p.eventHub("in");
      events.to(into(kept, "kept"));
      events.map((e) => (refuses(e) ? fail(new Error("no")) : e)).to(into(picky, "picky"));
    });
  world.send(3);
  await (await run(world, branching(odd))).runtime.close();
  await redrive(toolOn(world, branching(never)), {}, fail);
  expect({ kept, picky }).toEqual({ kept: [0, 1, 2], picky: [0, 2, 1] });
});

test("a record whose window has closed becomes a late letter, and the row stays", async () => {
  const world = new World();
  const rows = [];
  const windowed = (refuses) =>
    pipeline("app", (p) =>
      p
        .eventHub("in", { eventTime: (e) => new Date(e.n * 40_000) })
        .map((e) => (refuses(e) ? fail(new Error("no")) : e))
        .keyBy(() => "a")
        .window(tumbling("1m"))
        .aggregate("w", { events: count() })
        .to(foreachBatch((batch) => void rows.push(...batch.map((r) => r.value.events)))),
    );
  world.send(3);
  const instance = await run(world, windowed(odd));
  const tool = toolOn(world, windowed(never));
  await redrive(tool, {}, fail);
  await pump(world, instance);
  expect(rows).toEqual([1]);
  const again = await redrive(tool, {}, fail);
  expect([...again.notRedrivable]).toEqual([["it would be late again", 1]]);
});

test("a timer's letter is not taken for an event, though its step has the hub's name", async () => {
  const world = new World();
  const handlers = {
    onEvent: (_, key) => key.setClockTimer("t", 0),
    onTimer: () => fail(new Error("no")),
  };
  const timed = pipeline("app", (p) =>
    p
      .eventHub("in")
      .keyBy(() => 1, { partitioned: true })
      .process("in", handlers)
      .to(tableSink("Rows")),
  );
  world.send(1);
  await run(world, timed);
  expect((await letters(toolOn(world, timed))).map((l) => l.status)).toEqual(["not-redrivable"]);
});

test("filters and ids select letters, and line 1 is not line 10", async () => {
  const world = new World();
  world.send(24);
  put(world, ["not json"]);
  await run(world, app("map", odd));
  const tool = toolOn(world, app("map", never));
  const found = await letters(tool);
  expect(found).toHaveLength(13);
  expect((await letters(tool, { ids: [found[0].id] })).map((l) => l.id)).toEqual([found[0].id]);
  expect(await letters(tool, { code: "UNDECODABLE" })).toHaveLength(1);
  expect(await letters(tool, { step: found[1].letter.step, shard: "in/0" })).toHaveLength(12);
  expect(await letters(tool, { shard: "shuffle-1" })).toEqual([]);
  expect(await letters(tool, { since: world.clock.now() + 1 })).toEqual([]);
  await expect(letters(tool, { shard: "in/7" })).rejects.toThrow('has no shard "in/7"');
  const ids = [found[1].id, found[1].id.replace(/\d+$/, "99")];
  await expect(redrive(tool, { ids }, fail)).rejects.toThrow("there is no dead letter");
  expect(writesBy(tool)).toEqual([]);
});

test("a damaged blob is reported, and the other letters go back", async () => {
  const { world, fixed, total } = await withOddRefused();
  await damage(world, (await world.blobNames("app/dead-letters/"))[0]);
  const errors = [];
  await redrive(fixed(), {}, (error) => errors.push(error.code));
  expect([errors, (await total()).events]).toEqual([["LOG_DAMAGED"], 15]);
});

test("letters are not redriven after a reset, or into steps that have moved", async () => {
  const { world, fixed } = await withOddRefused();
  const moved = pipeline("app", (p) =>
    p
      .eventHub("in")
      .map((e) => e)
      .map((e) => e)
      .keyBy(() => "a")
      .aggregate("totals", { events: count(), total: sum((e) => e.n) })
      .to(tableSink("Totals")),
  );
  await expect(redrive(toolOn(world, moved), {}, fail)).rejects.toThrow("PLAN_CHANGED");
  await run(world, moved);
  const result = await redrive(toolOn(world, moved), {}, fail);
  expect([...result.notRedrivable]).toEqual([[expect.stringContaining("steps have changed"), 10]]);

  await resetPipeline(fixed());
  expect(await letters(fixed())).toEqual([]);
  const old = await letters(fixed(), { all: true });
  expect(old.map(({ obstacle }) => obstacle)).toEqual(
    Array(10).fill("it is from before the last reset"),
  );
});

test("two redrives of 5,000 letters at once each say what they did", async () => {
  const world = new World();
  const rows = [];
  const passing = (isFixed) =>
    pipeline("app", (p) =>
      p
        .eventHub("in")
        .map((e) => (isFixed ? e : fail(new Error("no"))))
        .to(foreachBatch((batch, { batchId }) => void (rows[batchId] = batch.length))),
    );
  world.send(5000);
  await (await run(world, passing(false))).runtime.close();

  // The first has put one batch back, and has found the rest open, when the second begins.
  const [first, second] = [toolOn(world, passing(true)), toolOn(world, passing(true))];
  first.tool.intercept(/^blob.append /, (call) => call());
  const pause = first.tool.pauseAt(/^blob.append /);
  const slow = redrive(first, {}, fail);
  await pause.reached;
  const quick = await redrive(second, { limit: 2500 }, fail);
  pause.resume();

  expect(quick).toMatchObject({ redriven: 2500, alreadyRedriven: 1000 });
  expect(await slow).toMatchObject({ redriven: 2500, alreadyRedriven: 2500 });
  expect(rows.reduce((sum, count) => sum + count)).toBe(5000);
});
