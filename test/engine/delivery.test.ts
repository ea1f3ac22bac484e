import { randomUUID } from "node:crypto";
import { pipeline, tableSink } from "onceflow";
import { describe, expect, test } from "vitest";
import { pipelineContextOf } from "../../src/engine/pipeline-context.js";
import { resetPipeline } from "../../src/engine/repair/reset.js";
import { all, recorded, START_MS, totals, World } from "./world.js";

const upTo = (count, from = 0) => Array.from({ length: count - from }, (_, i) => from + i);

describe.each(["events", "offsets"])("with a log of %s", (log) => {
  test("overlapping redeliveries count each event once", async () => {
    const world = new World();
    world.send(80);
    const app = world.instance(totals({ log }));
    await app.receive(0, 49);
    await app.receive(30, 79);
    await world.instance(totals({ log })).receive(0, 79);
    expect(await world.total()).toEqual({ events: 80, total: 3160 });
  });

  test("a batch that the host skipped while storage was down is fetched first", async () => {
    const world = new World();
    const { app, values } = recorded({ log });
    const instance = world.instance(app);
    world.send(30);
    await instance.receive(0, 9);
    const restore = instance.fail(/^blob/);
    await expect(instance.receive(10, 19)).rejects.toThrow("the service is down");
    restore();
    await instance.receive(20, 29);
    expect(values()).toEqual(upTo(30));
  });

  test("if no later event comes, the tick fetches what the host skipped", async () => {
    const world = new World();
    world.send(20);
    await world.instance(totals({ log })).receive(0, 9);
    await world.instance(totals({ log })).tickAfter();
    expect((await world.total()).events).toBe(20);
  });

  test("a gap that another instance has logged is caught up with, not fetched", async () => {
    const world = new World();
    const [a, b] = [world.instance(totals({ log })), world.instance(totals({ log }))];
    world.send(30);
    await a.receive(0, 9);
    await b.receive(10, 19);
    await a.receive(20, 29);
    expect((await world.total()).events).toBe(30);
    expect(a.calls.filter((call) => call.startsWith("hub.read"))).toEqual([]);
  });

  test("only a log of events keeps the bodies", async () => {
    const world = new World();
    world.send(3);
    await world.instance(totals({ log })).receive(0, 2);
    const [batch] = await world.records();
    const bodies = batch.events.map((event) => Buffer.from(event.body).toString());
    expect(bodies).toEqual(log === "events" ? ['{"n":0}', '{"n":1}', '{"n":2}'] : []);
  });
});

test("rows with random ids keep them through a crash after the sink write", async () => {
  const world = new World();
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .map(() => ({ id: randomUUID() }))
      .to(tableSink("Rows")),
  );
  const ids = async () => (await all(world.services.table("Rows").query())).map((r) => r.cells.id);
  world.send(3);
  const crashing = world.instance(app);
  crashing.loseResponse(/^table.transact/);
  await expect(crashing.receive(0, 2)).rejects.toThrow("SINK_FAILED");
  const before = await ids();

  await world.instance(app).receive(0, 2);
  expect(before).toHaveLength(3);
  expect(await ids()).toEqual(before);
});

describe("batch bounds", () => {
  test("a backlog is committed as several batches, bounded in events", async () => {
    const world = new World();
    const { app, calls } = recorded({ maxBatchEvents: 4 });
    world.send(10);
    await world.instance(app).receive(9, 9);
    const ranges = calls.map((c) => [c.batchId, c.fromSequenceNumber, c.throughSequenceNumber]);
    expect(ranges).toEqual([
      [1, 0, 3],
      [2, 4, 7],
      [3, 8, 9],
    ]);
  });

  test("a batch ends with the event that takes it to the byte bound", async () => {
    const world = new World();
    const { app, calls } = recorded({ maxBatchBytes: 15 });
    world.send(7);
    await world.instance(app).receive(0, 6);
    expect(calls.map((call) => call.rows.length)).toEqual([3, 3, 1]);
  });
});

describe("a hub that was recreated", () => {
  async function recreatedAfter500() {
    const world = new World();
    const app = world.instance(totals());
    world.send(501);
    await app.receive(0, 500);
    world.clock.advance(1000);
    world.hub.recreate();
    world.counts = {};
    world.send(10);
    return { world, app };
  }

  test("is told by old sequence numbers with newer times, and the error names the repair", async () => {
    const { world, app } = await recreatedAfter500();
    await expect(app.receive(0, 9)).rejects.toThrow(/HUB_RECREATED.*event 0.*`onceflow reset/);
    expect((await world.total()).events).toBe(501);
  });

  test("is told by its creation time, even when the trigger brings nothing", async () => {
    const { app } = await recreatedAfter500();
    await expect(app.tickAfter()).rejects.toThrow(/HUB_RECREATED.*creation time/);
  });

  test("is not read on from the old position, when it has grown past that", async () => {
    const { world, app } = await recreatedAfter500();
    world.send(600);
    await expect(app.receive(550, 560)).rejects.toThrow("HUB_RECREATED");
    expect((await world.total()).events).toBe(501);
  });

  test("runs again after a reset, on the instance that had stopped", async () => {
    const { world, app } = await recreatedAfter500();
    await expect(app.receive(0, 9)).rejects.toThrow("HUB_RECREATED");
    await resetPipeline(pipelineContextOf(app.plan, world.services));
    await app.receive(0, 9);
    expect(await world.total()).toEqual({ events: 10, total: 45 });
  });
});

describe("events that expired unread", () => {
  async function expired100To149(options) {
    const world = new World();
    const app = world.instance(totals(options));
    world.send(160);
    await app.receive(0, 99);
    const lateDelivery = world.hub.events("0", 100, 50);
    world.hub.expire("0", 149);
    return { world, app, lateDelivery };
  }

  test("stop the shard, naming the range", async () => {
    const { world, app } = await expired100To149();
    await expect(app.receive(150, 159)).rejects.toThrow(/SEQUENCE_GAP.*100–149.*`onceflow skip/);
    await expect(app.tickAfter()).rejects.toThrow("SEQUENCE_GAP");
    expect((await world.total()).events).toBe(100);
  });

  test("can be skipped explicitly, which keeps the state", async () => {
    const { world, app } = await expired100To149();
    await expect(app.receive(150, 159)).rejects.toThrow("SEQUENCE_GAP");
    const tool = world.instance(totals(), { isTool: true });
    await tool.runtime.drain(
      { stage: "in", partition: "0" },
      { acceptsLoss: true, atMostThrough: 149 },
    );
    await app.receive(150, 159);
    expect((await world.total()).events).toBe(110);
  });

  test('are logged and reported under onDataLoss: "continue"', async () => {
    const { world, app, lateDelivery } = await expired100To149({ onDataLoss: "continue" });
    await app.receive(150, 159);
    await app.runtime.receive({ stage: "in", partition: "0" }, lateDelivery);
    expect((await world.total()).events).toBe(110);
    expect((await world.records())[1].batch.lost).toEqual({ from: 100, through: 149 });
    expect(await world.deadLetters()).toMatchObject([{ code: "DATA_LOSS" }]);
    expect(world.logs).toContainEqual(expect.objectContaining({ level: "error", from: 100 }));
  });

  test("are not lost if the host is holding them", async () => {
    const { world, app, lateDelivery } = await expired100To149();
    await app.runtime.receive({ stage: "in", partition: "0" }, lateDelivery);
    expect((await world.total()).events).toBe(150);
  });

  test("are noticed when they expire between the question and the read", async () => {
    const world = new World();
    const app = world.instance(totals());
    world.send(30);
    await app.receive(0, 9);
    app.intercept(/^hub.read/, (call) => (world.hub.expire("0", 14), call()));
    await expect(app.receive(20, 29)).rejects.toThrow(/SEQUENCE_GAP.*10–14/);
  });

  test("are noticed when the hub still says that it has them", async () => {
    const world = new World();
    const app = world.instance(totals());
    world.send(10);
    await app.receive(0, 0);
    const stale = await world.hub.describePartition("0");
    world.hub.expire("0", 5);
    app.intercept(/^hub.describePartition/, async () => stale, Infinity);
    await expect(app.receive(9, 9)).rejects.toThrow(/SEQUENCE_GAP.*1–5/);
  });

  test("are no loss if they were there before the pipeline, and it had read none", async () => {
    const world = new World();
    const app = world.instance(totals());
    world.send(30);
    await app.runtime.shardsOf("in");
    world.hub.expire("0", 4);
    await app.receive(20, 29);
    expect((await world.total()).events).toBe(25);
  });

  test("are a loss if they came after the pipeline, even before its first read", async () => {
    const world = new World();
    const app = world.instance(totals());
    await app.runtime.shardsOf("in");
    world.send(30);
    world.hub.expire("0", 4);
    await expect(app.receive(5, 29)).rejects.toThrow(/SEQUENCE_GAP.*0–4/);
  });
});

test("a fetch that starts too early counts nothing twice", async () => {
  const world = new World();
  const app = world.instance(totals());
  world.send(10);
  await app.receive(0, 4);
  app.intercept(/^hub.read/, async () => world.hub.events("0", 2));
  await app.receive(9, 9);
  expect(await world.total()).toEqual({ events: 10, total: 45 });
});

test("gaps left by compaction are proved by a read, and passed", async () => {
  const world = new World();
  const { app, values } = recorded();
  const instance = world.instance(app);
  world.send(10);
  await instance.receive(0, 1);
  world.hub.compact("0", [2, 3, 6]);
  await instance.receive(2, 9);
  expect(values()).toEqual([0, 1, 4, 5, 7, 8, 9]);
  expect(await world.deadLetters()).toEqual([]);
});

describe("without a second consumer group", () => {
  const basic = () => totals({}, { fetchConsumerGroup: false });

  test("everything works until there is a gap, which says why", async () => {
    const world = new World();
    const app = world.instance(basic());
    world.send(30);
    await app.receive(0, 9);
    await expect(app.receive(20, 29)).rejects.toThrow(/NO_FETCH_GROUP.*event 10/);
    await app.receive(10, 29);
    expect((await world.total()).events).toBe(30);
  });

  test("the tick warns once of events that it cannot fetch, and does not fail", async () => {
    const world = new World();
    const app = world.instance(basic());
    world.send(5);
    for (let tick = 0; tick < 4; tick++) await app.tickAfter();
    expect(world.logs.filter(({ level }) => level === "warn")).toHaveLength(1);
  });
});

describe("the start position", () => {
  async function startedWith(source) {
    const world = new World();
    world.send(5);
    world.clock.advance(60_000);
    world.send(5);
    world.clock.advance(60_000);
    const { app, values } = recorded({}, source);
    const instance = world.instance(app);
    world.clock.advance(1000);
    world.send(5);
    await instance.receive(source.fetchConsumerGroup === false ? 0 : 12, 14);
    return values();
  }

  test("earliest backfills what the host did not bring", async () => {
    expect(await startedWith({})).toEqual(upTo(15));
  });

  test.each([undefined, false])("latest and a time work, fetch group %s", async (group) => {
    const fetchConsumerGroup = group;
    expect(await startedWith({ start: "latest", fetchConsumerGroup })).toEqual(upTo(15, 10));
    const start = new Date(START_MS + 60_000);
    expect(await startedWith({ start, fetchConsumerGroup })).toEqual(upTo(15, 5));
  });

  test("has no effect once the pipeline has run", async () => {
    const world = new World();
    world.send(20);
    await world.instance(totals()).receive(0, 9);
    world.clock.advance(60_000);
    await world.instance(totals({}, { start: "latest" })).receive(10, 19);
    expect((await world.total()).events).toBe(20);
  });
});

describe("starting over with the sinks kept", () => {
  async function afterTenBatches() {
    const world = new World();
    const app = world.instance(totals({ maxBatchEvents: 1 }));
    world.send(10);
    await app.receive(0, 9);
    return { world, app };
  }

  test("after a reset, new output replaces rows with higher batch ids", async () => {
    const { world, app } = await afterTenBatches();
    await resetPipeline(pipelineContextOf(app.plan, world.services), { start: "latest" });
    world.send(1);
    await app.receive(10, 10);
    expect(await world.total()).toEqual({ events: 1, total: 10 });
  });

  test("so it does after the blobs are deleted under a running instance", async () => {
    const { world, app } = await afterTenBatches();
    for (const name of await world.blobNames()) await world.store.delete(name);
    world.hub.expire("0", 9);
    world.send(1);
    await app.receive(10, 10);
    expect(await world.total()).toEqual({ events: 1, total: 10 });
  });

  test("a reset that was cut short stops the shards, and can be run again", async () => {
    const { world, app } = await afterTenBatches();
    const tool = world.instance(totals());
    tool.fail(/^blob.replace app\/manifest/, 1);
    const reset = () => resetPipeline(pipelineContextOf(tool.plan, tool.services));
    await expect(reset()).rejects.toThrow("the service is down");
    world.send(1);
    await expect(app.receive(10, 10)).rejects.toThrow("RESET_UNFINISHED");
    await reset();
    await app.receive(10, 10);
    expect((await world.total()).events).toBe(11);
  });

  test("the old generation's log goes once it is past retention", async () => {
    const world = new World();
    const app = world.instance(totals({ retention: "1d" }));
    world.send(3);
    await app.receive(0, 2);
    const { prefix } = await world.paths();
    await resetPipeline(pipelineContextOf(app.plan, world.services));
    await app.tickAfter();
    await app.tickAfter(7 * 3_600_000);
    expect(await world.blobNames(prefix)).not.toEqual([]);
    await app.tickAfter(18 * 3_600_000);
    expect(await world.blobNames(prefix)).toEqual([]);
    expect(await world.blobNames((await world.paths()).prefix)).not.toEqual([]);
  });
});
