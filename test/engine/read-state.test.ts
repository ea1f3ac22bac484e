import { aggregator, count, foreachBatch, hopping, max, pipeline } from "onceflow";
import { session, sliding, sum, tumbling } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { StateReader } from "../../src/engine/inspect/state-reader.js";
import { resetPipeline } from "../../src/engine/repair/reset.js";
import { planOf } from "../../src/pipeline/plan.js";
import { pump, put, run, toolOn, totals, World, writesBy } from "../cli/operate/world.js";

const at = (seconds) => new Date(Date.parse("2026-03-01T11:00:00Z") + seconds * 1000);
const bounds = (from, to) => ({ windowStart: at(from), windowEnd: at(to) });

function appOf(stepsOf, options) {
  const build = (p) => {
    const events = p.eventHub("in", { eventTime: (e) => at(e.t ?? 0), watermarkDelay: "1h" });
    const steps = stepsOf(
      events.keyBy((e) => e.k),
      events,
    );
    for (const [index, step] of [steps].flat().entries()) {
      step.to(foreachBatch(() => {}, { name: `out-${index}`, takesDeletes: true }));
    }
  };
  return pipeline("app", build, options);
}

const summing = (name = "total", step = {}, options = {}, columns = { n: sum((e) => e.n) }) =>
  appOf((keyed) => keyed.aggregate(name, columns, step), options);

/** An instance that runs no shard. `requests` gives its calls since it was last asked. */
function readerOn(world, app) {
  const tool = world.instance(app);
  const reader = new StateReader(planOf(app), tool.services);
  return {
    tool,
    read: (step, key) => reader.read(step, key),
    requests() {
      expect(writesBy({ tool })).toEqual([]);
      return tool.calls.splice(0).map((call) => /manifest|checkpoint|snapshots|log/.exec(call)[0]);
    },
  };
}

describe("each kind of step", () => {
  const everyKind = appOf((keyed, events) => {
    const n = { n: sum((e) => e.n) };
    const table = keyed.latest("latest", { isDelete: (e) => e.isGone });
    const minutes = keyed.window(tumbling("1m")).aggregate("minutes", n, { emit: "changes" });
    return [
      keyed.aggregate("running", n),
      keyed.fold("fold", [], (list, e) => [...list, e.n]),
      keyed.process("process", { onEvent: (e, key) => void (key.state = { last: e.n }) }),
      keyed.window(hopping("2m", "1m")).aggregate("hopping", n, { lateness: "1m" }),
      keyed.window(session("30s", { maxDuration: "1h" })).aggregate("sessions", n),
      table.keyBy((e) => e.n % 2).aggregate("sums", n),
      table.keyBy((e) => e.n % 2).aggregate("most", { n: max((e) => e.n) }),
      minutes.window(tumbling("2m")).aggregate("ofMinutes", n),
      events.aggregate("all", n),
      events.window(tumbling("2m")).aggregate("allWindows", n),
      events
        .keyBy((e) => e.k)
        .latest("again", { isDelete: (e) => e.isGone })
        .union()
        .aggregate("live", { rows: count() }),
      keyed.dedupe("dedupe", { within: "1s" }),
      keyed.window(sliding("1m")).aggregate("sliding", n),
    ];
  });
  const events = [
    { k: 7, t: 130, n: 4 },
    { k: 7, t: 1, n: 1 },
    { k: "7", t: 2, n: 10 },
    { k: "b", t: 3, n: 20 },
  ];

  test.each([1, 3])("gives its result, on %i partitions", async (partitions) => {
    const kit = testPipeline(everyKind, { partitions, now: at(200), snapshotEvery: 2 });
    expect(await kit.readState("running", 7)).toBeUndefined();
    expect(await kit.readState("sessions", 7)).toEqual([]);
    for (const event of events) await kit.deliver([event], { partition: 0 });
    const key = 7;
    expect(await kit.readState("running", 7)).toEqual({ key, n: 5 });
    expect(await kit.readState("running", "7")).toEqual({ key: "7", n: 10 });
    expect(await kit.readState("running", 8)).toBeUndefined();
    expect(await kit.readState("fold", 7)).toEqual({ key, value: [4, 1] });
    expect(await kit.readState("process", 7)).toEqual({ last: 1 });
    expect(await kit.readState("latest", 7)).toEqual(events[0]);
    expect(await kit.readState("hopping", 7)).toEqual(
      [-60, 0, 60, 120].map((s) => ({ key, ...bounds(s, s + 120), n: s < 60 ? 1 : 4 })),
    );
    expect(await kit.readState("sessions", 7)).toEqual([
      { key, ...bounds(1, 31), n: 1 },
      { key, ...bounds(130, 160), n: 4 },
    ]);
    expect(await kit.readState("ofMinutes", 7)).toEqual([
      { key, ...bounds(0, 120), n: 1 },
      { key, ...bounds(120, 240), n: 4 },
    ]);
    expect(await kit.readState("sums", 0)).toEqual({ key: 0, n: 34 });
    expect(await kit.readState("most", 0)).toEqual({ key: 0, n: 20 });
    expect(await kit.readState("all")).toStrictEqual({ n: 35 });
    expect(await kit.readState("allWindows")).toStrictEqual([
      { ...bounds(0, 120), n: 31 },
      { ...bounds(120, 240), n: 4 },
    ]);
    expect(await kit.readState("live")).toStrictEqual({ rows: 3 });

    await kit.deliver([{ k: "b", t: 140, n: 0, isGone: true }]);
    expect(await kit.readState("latest", "b")).toBeUndefined();
    expect(await kit.readState("most", 0)).toEqual({ key: 0, n: 10 });
    await kit.deliver([7, "7"].map((k) => ({ k, t: 140, n: 0, isGone: true })));
    expect(await kit.readState("sums", 0)).toBeUndefined();
    expect(await kit.readState("live")).toStrictEqual({ rows: 0 });
    await kit.finish();
    expect(await kit.readState("hopping", 7)).toEqual([]);
    expect(kit.deadLetters()).toEqual([]);
  });

  test("what cannot be read is refused by name, even before the pipeline has run", async () => {
    const kit = testPipeline(everyKind);
    for (const [step, key, message] of [
      ["dedupe", 7, /"dedupe".* is dedupe, which keeps no result/],
      ["sliding", 7, /"sliding".* is a sliding window, which keeps no result/],
      ["nope", 7, /"nope".* no such stateful step. It has .*"running"/],
      ["running", undefined, /INVALID_INPUT.* the key is undefined/],
      ["running", {}, /INVALID_INPUT.* the key is an object/],
      ["all", 7, /INVALID_INPUT.* has no key/],
    ]) {
      await expect(kit.readState(step, key)).rejects.toThrow(message);
    }
  });

  test("the caller gets its own copy", async () => {
    const kit = testPipeline(everyKind, { now: at(200) });
    await kit.deliver(events);
    (await kit.readState("fold", 7)).value.push("mine");
    (await kit.readState("process", 7)).last = "mine";
    expect(await kit.readState("fold", 7)).toEqual({ key: 7, value: [4, 1] });
    expect(await kit.readState("process", 7)).toEqual({ last: 1 });
  });

  test("a result that throws is an error, and not a row", async () => {
    const result = () => JSON.parse("{");
    const kit = testPipeline(
      summing("t", {}, {}, { n: aggregator({ initial: () => 0, add: () => 1, result }) }),
    );
    await kit.deliver([{ k: "a" }]);
    await expect(kit.readState("t", "a")).rejects.toThrow(SyntaxError);
  });
});

describe("requests", () => {
  async function running(app, options, partitions = 4) {
    const world = new World({ partitions });
    const writer = await run(world, app, options);
    const add = (events, partition) => (put(world, events, partition), pump(world, writer));
    return { world, add, ...readerOn(world, app) };
  }

  test("calls share one load of the key's shard, and then each costs one read", async () => {
    const { add, read, requests } = await running(summing());
    await add([..."abcdefgh"].map((k) => ({ k, n: 1 })));
    const rows = await Promise.all(Array.from({ length: 20 }, () => read("total", "a")));
    expect(rows).toEqual(Array(20).fill({ key: "a", n: 1 }));
    expect(requests()).toEqual(["manifest", "checkpoint", "snapshots", "log"]);
    await add([{ k: "a", n: 2 }]);
    expect(await read("total", "a")).toEqual({ key: "a", n: 3 });
    expect(requests()).toEqual(["log"]);
  });

  test("a call does not share a read that began before it", async () => {
    const { add, read, tool } = await running(summing());
    await add([{ k: "a", n: 1 }]);
    await read("total", "a");
    let release;
    const isRead = new Promise((reach) =>
      tool.intercept(/\/log\//, async (call) => {
        const bytes = await call();
        await new Promise((resolve) => reach((release = resolve)));
        return bytes;
      }),
    );
    const early = read("total", "a");
    await isRead;
    await add([{ k: "a", n: 2 }]);
    const late = read("total", "a");
    release();
    expect([(await early).n, (await late).n]).toEqual([1, 3]);
  });

  test("rolls, clean-up and a failed read lose nothing", async () => {
    const app = summing("total", {}, { retention: "1h" });
    const { world, add, read, tool } = await running(app, { limits: { rollRecords: 2 } }, 1);
    let total = 0;
    for (const batches of [1, 1, 1, 2, 9, 1]) {
      for (let batch = 0; batch < batches; batch++, total++) {
        world.clock.advance(2 * 3_600_000);
        await add([{ k: "a", n: 1 }]);
      }
      tool.fail(/\/log\//, 1);
      await expect(read("total", "a")).rejects.toThrow("is down");
      expect(await read("total", "a")).toEqual({ key: "a", n: total });
    }
    expect((await world.blobNames()).filter((name) => /log\/0{12}/.test(name))).toEqual([]);
  });

  test("beyond maxStateBytes, the shard that was used longest ago is let go", async () => {
    const app = appOf((keyed) => keyed.latest("last").filter(() => false), {
      maxStateBytes: 250_000,
    });
    const { add, read, requests } = await running(app, {}, 32);
    await add([..."abc"].map((k) => ({ k, text: "x".repeat(100_000) })));
    const loads = async (key) => (await read("last", key), requests().includes("snapshots"));
    const loaded = [];
    for (const key of "abacab") loaded.push(await loads(key));
    expect(loaded).toEqual([true, true, false, true, false, true]);
  });

  test("under partitioned: true any shard may have the key, and two may not", async () => {
    const { add, read } = await running(totals());
    await add([{ k: "a", n: 1 }], "3");
    expect(await read("totals", "a")).toEqual({ key: "a", events: 1, total: 1 });
    await add([{ k: "a", n: 1 }], "1");
    await expect(read("totals", "a")).rejects.toThrow("the key is on in/1 and in/3");
  });

  test("a key that is promised after a shuffle is not looked for by its hash", async () => {
    const app = appOf((keyed) =>
      keyed
        .dedupe("first", { within: "1s" })
        .keyBy((e) => `${e.k}!`, { partitioned: true })
        .aggregate("second", { n: count() }),
    );
    const { add, read } = await running(app);
    await add([..."abcdefgh"].map((k) => ({ k })));
    for (const k of "abcdefgh") expect(await read("second", `${k}!`)).toMatchObject({ n: 1 });
  });

  test.each([false, true])("a reset is seen at once (old logs deleted: %s)", async (isDeleted) => {
    const { world, add, read, requests } = await running(summing());
    await add([{ k: "a", n: 5 }]);
    await read("total", "a");
    const old = await world.blobNames("app/1");
    await resetPipeline(toolOn(world, summing()), { start: "latest" });
    if (isDeleted) for (const name of old) await world.store.delete(name);
    expect(await read("total", "a")).toBeUndefined();
    put(world, [{ k: "a", n: 1 }]);
    await run(world, summing());
    expect(await read("total", "a")).toEqual({ key: "a", n: 1 });
    requests();
  });

  test("a pipeline that never ran has no results, and is not created", async () => {
    const world = new World();
    const { read, requests } = readerOn(world, summing());
    expect(await read("total", "a")).toBeUndefined();
    expect(requests()).toEqual(["manifest"]);
    put(world, [{ k: "a", n: 1 }]);
    await run(world, summing());
    expect(await read("total", "a")).toEqual({ key: "a", n: 1 });
  });
});

describe("deployments", () => {
  async function afterFive(app = summing()) {
    const world = new World();
    put(world, [{ k: "a", n: 5 }]);
    await run(world, app);
    world.clock.advance(1000);
    return world;
  }
  /** Registers the code, and leaves every shard as it was. */
  const register = (world, app) => world.instance(app).runtime.shardsOf("in");

  test("new code reads the same before, during and after its deployment", async () => {
    const world = await afterFive();
    // "added" is stored before "n", so the old accumulator would pass for its.
    const next = summing(
      "renamed",
      { version: 2, migrate: (stored) => stored },
      { renamed: { total: "renamed" } },
      { added: sum((e) => e.n), n: sum((e) => e.n) },
    );
    const { read, requests } = readerOn(world, next);
    const empty = (await read("renamed", "a")).added;
    expect(empty ?? 0).toBe(0);
    for (const deploy of [() => {}, register, run]) {
      await deploy(world, next);
      expect(await read("renamed", "a")).toEqual({ key: "a", added: empty, n: 5 });
    }
    requests();
  });

  test("a large process state is migrated whole", async () => {
    const keeping = (more) =>
      appOf((keyed) =>
        keyed.process("list", {
          onEvent: (_, key) =>
            void (key.state = Array.from({ length: 5000 }, (_, i) => `item ${i}`)),
          ...more,
        }),
      );
    const world = await afterFive(keeping());
    expect(await readerOn(world, keeping()).read("list", "a")).toHaveLength(5000);
    const next = keeping({ version: 2, migrate: (list) => list.slice(-2) });
    expect(await readerOn(world, next).read("list", "a")).toEqual(["item 4998", "item 4999"]);
  });

  test("code that does not fit the state gets an error, and not a row", async () => {
    const world = await afterFive();
    const other = readerOn(world, summing("total", {}, {}, { m: count() }));
    await expect(other.read("total", "a")).rejects.toThrow("has other aggregates than its state");

    const old = readerOn(world, summing());
    await old.read("total", "a");
    put(world, [{ k: "a", n: 1 }]);
    await run(world, summing("total", { version: 2, migrate: (stored) => stored }));
    await expect(old.read("total", "a")).rejects.toThrow("STALE_CODE");
  });

  test("old code follows a rename that it has seen, and is otherwise told of it", async () => {
    const world = await afterFive();
    const warm = readerOn(world, summing());
    await warm.read("total", "a");
    put(world, [{ k: "a", n: 1 }]);
    await run(world, summing("renamed", {}, { renamed: { total: "renamed" } }));
    expect(await warm.read("total", "a")).toEqual({ key: "a", n: 6 });
    await expect(readerOn(world, summing()).read("total", "a")).rejects.toThrow("STALE_CODE");
  });

  test("a step that is not yet deployed has no results until it is", async () => {
    const world = await afterFive();
    const next = summing("other", {}, { discard: ["total"] });
    const { read } = readerOn(world, next);
    expect(await read("other", "a")).toBeUndefined();
    put(world, [{ k: "a", n: 1 }]);
    await run(world, next);
    expect(await read("other", "a")).toEqual({ key: "a", n: 1 });
  });
});
