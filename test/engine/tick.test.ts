import { count, foreachBatch, pipeline, tumbling } from "onceflow";
import { describe, expect, test } from "vitest";
import { recorded, totals, World } from "./world.js";

const storageCalls = (...instances) =>
  instances.flatMap((instance) => instance.calls.splice(0)).filter((c) => c.startsWith("blob"));

describe.each(["events", "offsets"])("a trigger interval, with a log of %s", (log) => {
  const options = { log, triggerInterval: "30s" };

  test("gathers invocations into one batch, which the tick forms if no event does", async () => {
    const world = new World();
    const { app, calls } = recorded(options);
    const trigger = world.instance(app);
    world.send(6);
    await trigger.receive(0, 2);
    await trigger.receive(3, 5);
    const timer = world.instance(app);
    await timer.tickAfter(25_000);
    expect(calls).toEqual([]);
    await timer.tickAfter(5000);
    expect(calls.map((call) => call.rows.length)).toEqual([6]);
    const kinds = (await world.records()).map((record) => record.kind);
    const waiting = log === "events" ? ["received", "received"] : [];
    expect(kinds).toEqual([...waiting, "batch", "received"]);
  });

  test("an invocation after the interval forms the batch itself", async () => {
    const world = new World();
    const { app, values } = recorded(options);
    world.send(4);
    await world.instance(app, { limits: { rollRecords: 1 } }).receive(0, 1);
    world.clock.advance(30_000);
    await world.instance(app).receive(2, 3);
    expect(values()).toEqual([0, 1, 2, 3]);
  });

  test("a batch that fills up does not wait", async () => {
    const world = new World();
    const { app, values } = recorded({ ...options, maxBatchEvents: 4 });
    const instance = world.instance(app);
    world.send(6);
    await instance.receive(0, 2);
    await instance.receive(3, 5);
    expect(values()).toEqual([0, 1, 2, 3]);
  });
});

test("logged events outlive the hub's copy while they wait", async () => {
  const world = new World();
  const { app, values } = recorded({ triggerInterval: "30s" });
  world.send(3);
  await world.instance(app, { limits: { rollRecords: 1 } }).receive(0, 2);
  world.hub.expire("0", 2);
  await world.instance(app).tickAfter(30_000);
  expect(values()).toEqual([0, 1, 2]);
});

test("the tick delivers a batch whose writer died, once", async () => {
  const world = new World();
  const dying = world.instance(totals());
  world.send(3);
  dying.fail(/^table/);
  await expect(dying.receive(0, 2)).rejects.toThrow("SINK_FAILED");
  await world.instance(totals()).tickAfter();
  expect((await world.total()).events).toBe(3);

  const later = world.instance(totals());
  await later.tickAfter();
  expect(later.calls.filter((call) => /snapshots|^table/.test(call))).toEqual([]);
});

test("a warm tick finds a batch that a command left on a quiet shard", async () => {
  const world = new World();
  const { app } = recorded();
  const timer = world.instance(app);
  await timer.tickAfter();
  await timer.tickAfter();
  const tool = world.instance(app, { isTool: true });
  await tool.runtime.redrive({ stage: "in", partition: "0" }, []);
  await timer.tickAfter(10 * 60_000);
  expect((await world.records()).map(({ kind }) => kind)).toEqual(["batch", "received"]);
});

test("the tick does not keep a large shard in memory", async () => {
  const world = new World();
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .keyBy(() => "a", { partitioned: true })
      .process("large", { onEvent: ({ n }, context) => void (context.state = "x".repeat(n * 2e7)) })
      .to(foreachBatch(() => undefined)),
  );
  const timer = world.instance(app);
  await timer.tickAfter();
  await timer.tickAfter();
  const loads = [];
  for (let round = 0; round < 3; round++) {
    world.send(1);
    await timer.tickAfter();
    loads.push(storageCalls(timer).some((call) => /^blob.read.*snapshots/.test(call)));
  }
  expect(loads).toEqual([true, false, true]);
});

test("the tick leaves a shard alone while its log grows", async () => {
  const world = new World();
  const [trigger, timer] = [world.instance(totals()), world.instance(totals())];
  world.send(100);
  for (let n = 0; n < 20; n++) {
    await trigger.receive(n, n);
    await timer.tickAfter(4000);
  }
  expect(timer.calls.filter((call) => /append|snapshots|hub.read/.test(call))).toEqual([]);
});

test("the tick takes over from a trigger that died while events keep coming", async () => {
  const world = new World();
  const [trigger, timer] = [world.instance(totals()), world.instance(totals())];
  world.send(1);
  await trigger.receive(0, 0);
  for (let tick = 0; tick < 7; tick++) {
    world.send(1);
    await timer.tickAfter(tick === 0 ? 1000 : 5000);
  }
  expect((await world.total()).events).toBe(8);
});

test("one stuck sink does not keep the tick from the other shards", async () => {
  const world = new World({ partitions: 12 });
  const delivered = new Set();
  const sink = foreachBatch((_, { partition }) => {
    if (partition === "0") return new Promise(() => {});
    delivered.add(partition);
    if (delivered.size === 11) setImmediate(() => world.clock.advance(60_000));
  });
  const timer = world.instance(pipeline("app", (p) => p.eventHub("in").to(sink)));
  for (const partition of world.hub.partitions) world.send(1, { partition });
  await timer.runtime.tick();
  await expect(timer.tickAfter()).rejects.toThrow(/TIMED_OUT.*app\/in\/0/);
  expect(delivered.size).toBe(11);
  await timer.tickAfter();
});

test("32 partitions cost about one storage call per batch when busy, and next to none when idle", async () => {
  const world = new World({ partitions: 32 });
  const rows = new Map();
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .keyBy((_, { partition }) => partition, { partitioned: true })
      .window(tumbling("1m"))
      .aggregate("minutes", { events: count() })
      .to(foreachBatch((batch) => batch.forEach((row) => rows.set(row.uid, row.value.events)))),
  );
  const [trigger, timer] = [world.instance(app), world.instance(app)];
  await trigger.runtime.shardsOf("in");
  storageCalls(trigger);

  const seconds = 600;
  for (let second = 0; second < seconds; second++) {
    for (const partition of world.hub.partitions) {
      world.send(1, { partition });
      await trigger.receive(second, second, partition);
    }
    world.clock.advance(1000);
    if (second % 5 === 4) await timer.runtime.tick();
  }
  const batches = 32 * seconds;
  expect(storageCalls(trigger).length / batches).toBeLessThan(1.03);
  // The tick makes two small reads per shard every 30 s. Finding the segment takes one more, and
  // following a roll two; it reads the manifest each minute, and looks once for old generations.
  const perShard = 2 * (seconds / 30) + 1 + 2;
  expect(storageCalls(timer).length).toBeLessThanOrEqual(32 * perShard + seconds / 60 + 2);

  for (let tick = 0; tick < 60; tick++) await timer.tickAfter();
  expect([...rows.values()]).toEqual(Array(32 * (seconds / 60)).fill(60));
  storageCalls(timer);
  for (let tick = 0; tick < 720; tick++) await timer.tickAfter();
  const idleHour = storageCalls(timer).map((call) => call.replace(/app\/.*\/log\/.*/, "log"));
  expect(idleHour.sort()).toEqual([
    ...Array(60).fill("blob.read app/manifest"),
    ...Array(32 * 6).fill("blob.stat log"),
  ]);
});
