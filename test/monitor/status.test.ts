import { describe, expect, test } from "vitest";
import { count } from "../../src/index.js";
import { writeFrame } from "../../src/log/frame.js";
import { MINUTE, monitored, START_MS } from "./harness.js";

const ACTIVITY = "orders/status/activity/in/0";
const isWrite = ({ method }) => ["create", "replace", "append"].includes(method);
const counting = (events, sink) =>
  events
    .keyBy((e) => e.key, { partitioned: true })
    .aggregate("n", { n: count() })
    .to(sink);

describe("progress", () => {
  test("a listener gets each batch's figures, in order", async () => {
    const seen = [];
    const world = monitored({
      build: counting,
      source: { eventTime: (e) => e.at, watermarkDelay: "1s" },
      monitor: { onProgress: (progress) => seen.push(progress) },
    });
    await world.app.tick();
    const nowMs = world.clock.now();
    const events = world.enqueue([
      { key: "a", at: nowMs - 6000 },
      { key: "a", at: nowMs - 2000 },
      "not JSON",
      { key: "b", at: nowMs },
    ]);
    await world.deliver(events.slice(0, 3));
    await world.deliver(events.slice(3));
    expect(seen).toMatchObject([
      {
        ...{ pipeline: "orders", stage: "in", partition: "0", batchId: 1, isReplay: false },
        ...{ events: 3, rowsIn: 2, rowsOut: 1, rowsBySink: { out: 1 }, deadLetters: 1, late: 0 },
        ...{ lagMs: 4000, watermarkMs: nowMs - 3000, backlog: 1 },
      },
      { batchId: 2, backlog: 0, lagMs: 0 },
    ]);
    expect(seen[1].stateBytes).toBeGreaterThan(seen[0].stateBytes);
  });

  test("listeners that throw, reject or hang hold up nothing, and are logged with back-off", async () => {
    const seen = [];
    const onProgress = [
      () => JSON.parse("{"),
      () => Promise.reject(new Error("later")),
      () => new Promise(() => {}),
      ({ batchId }) => seen.push(batchId),
    ];
    const world = monitored({ monitor: { onProgress } });
    for (let second = 0; second < 60; second++) {
      await world.send([{ second }]);
      await world.pass(1000);
    }
    expect(world.rows).toHaveLength(60);
    expect(seen).toHaveLength(60);
    // At 0, 1, 3, 7, 15 and 31 seconds, for each of the two that fail at once.
    const failures = world.logged(/listener failed/);
    expect(failures.filter(({ error }) => !error.includes("took over 30s"))).toHaveLength(12);
    // At 30, 31, 33, 37 and 45 seconds, for the one that hangs.
    expect(failures.filter(({ error }) => error.includes("took over 30s"))).toHaveLength(5);
  });

  test("a hub that hangs on the backlog question holds up no batch", async () => {
    const seen = [];
    const world = monitored({ monitor: { onProgress: (progress) => seen.push(progress) } });
    await world.app.tick();
    world.hub.describePartition = () => new Promise(() => {});
    await world.send([{}]);
    expect(world.rows).toHaveLength(1);
    await world.pass(2000);
    expect(seen).toMatchObject([{ batchId: 1, backlog: null }]);
  });

  test("rows that a sink refuses are dead letters of their batch", async () => {
    const refusing = {
      name: "picky",
      open: () => ({
        prepare: (rows) => rows.map(({ uid }) => uid),
        write: async (uids) => uids.slice(1).map((uid) => ({ uid, reason: "too wide" })),
      }),
    };
    const world = monitored({ build: (events) => events.to(refusing) });
    await world.send([{}, {}, {}]);
    await world.pass(1000);
    const { deadLetters } = await world.status();
    expect(deadLetters.lastHour).toBe(2);
    expect(deadLetters.recent).toMatchObject(Array(2).fill({ code: "ROW_REFUSED", step: "picky" }));
  });
});

describe("the status", () => {
  test("of a pipeline that has never run is read without a write", async () => {
    const world = monitored({
      build: (events, sink) =>
        events
          .keyBy((e) => e.key)
          .aggregate("n", { n: count() })
          .to(sink),
    });
    const status = await world.status();
    expect(status).toMatchObject({ health: "not-started", generation: null, partitions: [] });
    expect(status.graph.map(({ name, inputs }) => [name, inputs[0]?.isShuffled])).toEqual([
      ["in", undefined],
      ["keyBy#1", false],
      ["n", true],
      ["out", false],
    ]);
    expect(world.calls.filter(isWrite)).toEqual([]);
  });

  test("shows positions, backlog, charts and dead letters, and survives JSON", async () => {
    const world = monitored({ build: counting, partitions: 2 });
    await world.send(Array(30).fill({ key: "a" }));
    await world.send(["<b>", { key: "b" }], { partition: "1" });
    await world.pass(MINUTE);
    world.enqueue([{ key: "b" }, { key: "b" }], "1");
    world.calls.length = 0;
    const status = await world.status();
    expect(status).toMatchObject({
      health: "degraded",
      problems: [{ kind: "Fail", cause: "dead letters" }],
      backlog: 2,
      partitions: [
        { partition: "0", state: "ok", position: 29, backlog: 0, totals: { rowsIn: 30 } },
        { partition: "1", state: "ok", position: 1, backlog: 2, waitMs: 0, lastError: null },
      ],
      chart: [
        { startMs: START_MS, rowsInPerSecond: 31 / 15 },
        { rowsInPerSecond: 0, lagMs: null },
      ],
      deadLetters: { lastHour: 1, recent: [{ code: "UNDECODABLE", preview: "<b>" }] },
    });
    expect(status.stateBytes).toBeGreaterThan(0);
    expect(status.chart.at(-1).stateBytes).toBe(status.stateBytes);
    expect(JSON.parse(JSON.stringify(status))).toEqual(status);
    expect(world.calls.filter(isWrite)).toEqual([]);
  });

  test("shows a damaged shard as failing, and the others as they are", async () => {
    const world = monitored({ partitions: 2 });
    await world.send([{}]);
    await world.store.delete(`orders/${(await world.status()).generation}/in/1/checkpoint`);
    expect(await world.status()).toMatchObject({
      health: "failing",
      partitions: [{ state: "ok", position: 0 }, { readError: { code: "LOG_DAMAGED" } }],
    });
  });
});

describe("storing the status", () => {
  test("costs two writes a minute per busy shard, and keeps the last batch before a lull", async () => {
    const world = monitored();
    await world.send([{}]);
    await world.pass(MINUTE);
    world.calls.length = 0;
    for (let second = 0; second < 600; second++) {
      await world.send([{ second }]);
      await world.pass(1000);
    }
    await world.pass(10 * MINUTE);
    const ours = world.calls.filter(({ path }) => path.includes("/status/"));
    expect(ours).toEqual(Array(21).fill({ method: "replace", path: ACTIVITY }));
    const { batches, partitions } = await world.status();
    expect(batches[0].batchId).toBe(601);
    expect(partitions[0].totals).toMatchObject({ batches: 601, events: 601 });
  });

  test("among many shards, sparse batches share a write, and none waits past the interval", async () => {
    const world = monitored({ partitions: 32 });
    for (const partition of world.hub.partitions) await world.send([{}], { partition });
    await world.pass(2 * MINUTE);
    world.calls.length = 0;
    for (let batch = 0; batch < 2; batch++) {
      await world.send([{}]);
      await world.pass(15_000);
    }
    expect(world.calls.filter((call) => isWrite(call) && call.path === ACTIVITY)).toHaveLength(1);
    expect((await world.status()).partitions[0].totals.batches).toBe(3);
  });

  test("an idle pipeline of 32 partitions costs the watchdog five reads a minute", async () => {
    const world = monitored({ partitions: 32 });
    await world.send([{}]);
    await world.pass(2 * MINUTE);
    // This marks the batch delivered. The tick's own calls are counted in the engine's tests.
    await world.app.tick();
    const idleMinute = async () => {
      await world.pass(MINUTE);
      await world.app.watch();
    };
    for (let minute = 0; minute < 3; minute++) await idleMinute();
    world.calls.length = 0;
    for (let minute = 0; minute < 10; minute++) await idleMinute();
    expect(world.calls).toHaveLength(50);
    expect(world.calls.filter(isWrite)).toEqual([]);
  });

  test("an hour of a busy shard stays under 32 KB", async () => {
    const world = monitored({ build: counting });
    for (let point = 0; point < 300; point++) {
      await world.send([{ key: point }]);
      world.clock.advance(15_000);
    }
    await world.app.close();
    expect((await world.store.stat(ACTIVITY)).size).toBeLessThan(32_000);
    expect((await world.status()).chart.length).toBeGreaterThan(230);
  });

  test("two instances add up, and a batch that both deliver counts once", async () => {
    const world = monitored();
    const other = world.start();
    await world.send([{}]);
    await world.pass(2000);
    await world.send([{}, {}]);
    // The other resends batch 2, and stores it before the first instance does.
    await world.send([{}, {}, {}], { app: other });
    await world.pass(MINUTE);
    const { batches, partitions } = await world.status();
    expect(batches.map(({ batchId }) => batchId)).toEqual([3, 2, 1]);
    expect(partitions[0].totals).toMatchObject({ batches: 3, events: 6 });
  });

  test("a broken write fails no batch, backs off, and loses nothing", async () => {
    const world = monitored({ monitor: { statusInterval: "1s" } });
    world.intercept = (_method, path, call) =>
      path === ACTIVITY ? Promise.reject(new Error("busy")) : call();
    for (let second = 0; second < 60; second++) {
      await world.send([{}]);
      await world.pass(1000);
    }
    expect(world.rows).toHaveLength(60);
    expect(world.calls.filter(({ path }) => path === ACTIVITY)).toHaveLength(6);
    expect(world.logged(/Storing the status failed/)).toHaveLength(6);
    world.intercept = (_method, _path, call) => call();
    await world.pass(MINUTE);
    expect((await world.status()).partitions[0].totals.batches).toBe(60);
  });

  test("a write that hangs holds up neither batches nor shutdown", async () => {
    const world = monitored();
    world.intercept = (_method, path, call) => (path === ACTIVITY ? new Promise(() => {}) : call());
    await world.send([{}]);
    await world.pass(2000);
    await world.send([{}]);
    await Promise.all([world.app.close(), world.pass(7000)]);
    expect(world.rows).toHaveLength(2);
    expect(world.logged(/not stored in time/)).toHaveLength(1);
  });

  test("a damaged blob is replaced, and one in a newer format is left alone", async () => {
    const world = monitored({ partitions: 2 });
    const newer = writeFrame("status", 2, {});
    await world.store.create(ACTIVITY, Buffer.from("scribble"));
    await world.store.create("orders/status/activity/in/1", newer);
    await world.send([{}]);
    await world.send([{}], { partition: "1" });
    await world.pass(2000);
    expect((await world.status()).partitions).toMatchObject([
      { state: "ok", totals: { batches: 1 } },
      { position: 0, readError: { code: "FORMAT_TOO_NEW" } },
    ]);
    expect(world.logged(/damaged status/)).toHaveLength(1);
  });
});
