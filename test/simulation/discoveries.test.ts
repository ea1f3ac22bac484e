import { once } from "node:events";
import { createServer } from "node:http";
import { setImmediate } from "node:timers/promises";
import { count, foreachBatch, pipeline, sum, tableSink, tumbling } from "onceflow";
import { expect, onTestFinished, test } from "vitest";
import { AzureBlobStore } from "../../src/azure/blob-store.js";
import { prepareGeneration } from "../../src/engine/deploy/generation.js";
import { resetPipeline } from "../../src/engine/repair/reset.js";
import { Refusal } from "../../src/errors.js";
import { writeManifest } from "../../src/log/manifest.js";
import { toolOn } from "../cli/operate/world.js";
import { recorded, START_MS, totals, World } from "../engine/world.js";
import { Rig, SHUFFLE } from "../operators/rig.js";

/** Each fault that the simulation has found, told without a seed. */

function reminders() {
  const rows = [];
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .keyBy(() => "a", { partitioned: true })
      .process("reminders", {
        initial: () => [],
        onEvent({ n }, context) {
          context.state.push(n);
          context.setClockTimer(`event ${n}`, context.now.getTime() + 10_000);
        },
        onTimer: ({ name }, { state }) => [`${name} of ${state}`],
      })
      .to(foreachBatch((batch) => rows.push(...batch.map(({ value }) => value)))),
  );
  const world = new World();
  return { world, instance: world.instance(app), rows };
}

test("a clock timer that the last batch set is fired by the tick", async () => {
  const { world, instance, rows } = reminders();
  world.send(1);
  await instance.receive(0, 0);
  await instance.tickAfter(10_000);

  expect(rows).toEqual(["event 0 of 0"]);
});

test("a key with a clock timer keeps its state from batch to batch, and fires once", async () => {
  const { world, instance, rows } = reminders();
  for (let n = 0; n < 3; n++) {
    world.send(1);
    await instance.receive(n, n);
    world.clock.advance(6000);
  }
  await instance.tickAfter(10_000);
  await instance.tickAfter(10_000);

  expect(rows).toEqual(["event 0 of 0,1,2", "event 1 of 0,1,2", "event 2 of 0,1,2"]);
});

// If a retry succeeded, the first attempt could land after clean-up had deleted the segment. It
// would bring the segment back empty, and a writer cached at its start would begin a second history.
test("the request that creates a segment is never retried", async () => {
  let requests = 0;
  const server = createServer((_, response) => {
    if (++requests === 1) response.writeHead(500, { "x-ms-error-code": "OperationTimedOut" }).end();
    else response.writeHead(201).end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  const endpoint = `http://127.0.0.1:${server.address().port}/account`;
  const connectionString = `DefaultEndpointsProtocol=http;AccountName=account;AccountKey=a2V5;BlobEndpoint=${endpoint}`;

  const created = new AzureBlobStore("log", { connectionString }).createAppendable("segment");

  await expect(created).rejects.toMatchObject({ statusCode: 500 });
  expect(requests).toBe(1);
});

test("two resets in one second, which count plan versions differently, leave a shard that works", async () => {
  const world = new World();
  const prepare = (planVersion) =>
    prepareGeneration(
      toolOn(world, totals()),
      { generation: 2 ** 42, planVersion },
      () => "earliest",
    );
  await prepare(5);
  await writeManifest(world.store, "app", await prepare(0), undefined);
  world.send(1);
  await world.instance(totals()).receive(0, 0);

  expect((await world.total()).events).toBe(1);
});

test("windows close though the first of two lost chunks lands again after the loss", async () => {
  const minutes = (events) =>
    events
      .keyBy(() => "a")
      .window(tumbling("1m"))
      .aggregate("minutes", { n: count() });
  const rig = new Rig(minutes, { options: { onDataLoss: "continue" } });
  await rig.deliver([{ t: 0 }]);
  rig.stalled.add(`${SHUFFLE}/0`);
  for (const t of [1, 2]) await rig.deliver([{ t }]);
  const { body } = rig.chunks()[1];
  rig.hub(SHUFFLE).expire("0", 2);
  rig.hub(SHUFFLE).append("0", { body });
  rig.stalled.clear();
  await rig.wait(180);

  expect(rig.rows()).toMatchObject([{ n: 2 }]);
});

test("a reset delivers a last batch that a frozen writer has claimed", async () => {
  const world = new World();
  const frozen = world.instance(totals());
  const { reached } = frozen.pauseAt(/^table\./);
  world.send(1);
  void frozen.receive(0, 0);
  await reached;
  await resetPipeline(toolOn(world, totals()));

  expect((await world.total()).events).toBe(1);
});

/** Counts what is mapped and delivered. Each event's clock timer gives the tick work ten seconds on. */
function withTimers(options) {
  const job = { mapped: [], delivered: [] };
  const steps = (p) =>
    p
      .eventHub("in")
      .keyBy(({ n }) => n, { partitioned: true })
      .process("later", {
        onEvent({ n }, context) {
          context.setClockTimer("later", context.now.getTime() + 10_000);
          return [`event ${n}`];
        },
        onTimer: (_, { key }) => [`timer ${key}`],
      })
      .map((row) => (job.mapped.push(row), row))
      .to(foreachBatch((_, { batchId }) => job.delivered.push(batchId)));
  return Object.assign(job, { app: pipeline("app", steps, options) });
}

/** The owner has taken one event and marked its batch, and the event's timer is due. */
async function withTimerDue(options, limits) {
  const world = new World();
  const job = withTimers(options);
  const [owner, ticker] = [world.instance(job.app), world.instance(job.app, { limits })];
  world.send(1);
  await owner.receive(0, 0);
  world.clock.advance(10_000);
  await setImmediate();
  return { world, job, owner, ticker };
}

test("a tick leaves alone a batch that an invocation has made since it looked", async () => {
  const { world, job, owner, ticker } = await withTimerDue();
  const load = ticker.pauseAt(/^blob.read .*snapshots/);
  const tick = ticker.runtime.tick();
  await load.reached;
  world.send(1);
  await owner.receive(1, 1);
  const writes = () => ticker.calls.filter((call) => /^blob.(create|replace|append)/.test(call));
  load.resume();
  await tick;

  expect(job.delivered).toEqual([1, 2]);
  expect(writes()).toEqual([]);
});

test("a writer whose tick gave way reads on before it would resend that batch", async () => {
  const { world, job, owner, ticker } = await withTimerDue();
  const load = ticker.pauseAt(/^blob.read .*snapshots/);
  const tick = ticker.runtime.tick();
  await load.reached;
  world.send(1);
  await owner.receive(1, 1);
  load.resume();
  await tick;
  await owner.runtime.close();
  world.send(1);
  await ticker.receive(2, 2);

  expect(job.delivered).toEqual([1, 2, 3]);
});

test("a tick gives way to an invocation that read the claim just before it was taken", async () => {
  const { world, job, owner, ticker } = await withTimerDue();
  const claim = ticker.pauseAt(/^blob.replace .*claim/);
  const tick = ticker.runtime.tick();
  await claim.reached;
  const append = owner.pauseAt(/^blob.append/);
  world.send(1);
  const invocation = owner.receive(1, 1);
  await append.reached;
  claim.resume();
  await tick;
  append.resume();
  await invocation;

  expect(job.mapped.toSorted()).toEqual(["event 0", "event 1", "timer 0"]);
});

test("an invocation heeds a tick's claim though it has only just marked its last batch", async () => {
  const { world, job, owner, ticker } = await withTimerDue();
  const append = ticker.pauseAt(/^blob.append/);
  const tick = ticker.runtime.tick();
  await append.reached;
  owner.intercept(/^blob.read .*claim/, (call) => call().finally(append.resume));
  world.send(1);
  await owner.receive(1, 1);
  append.resume();
  await tick;

  expect(job.mapped.toSorted()).toEqual(["event 0", "event 1", "timer 0"]);
});

test("an invocation that has met a claim goes on heeding it, though the log is fresh", async () => {
  const { world, job, owner, ticker } = await withTimerDue(
    { maxBatchEvents: 1 },
    { rollRecords: 1 },
  );
  world.send(2);
  // The tick commits a batch and a seal, and has claimed the next batch.
  ticker.intercept(/^blob.append/, (call) => call(), 2);
  const append = ticker.pauseAt(/^blob.append/);
  const tick = ticker.tickAfter();
  await append.reached;
  owner.intercept(/^blob.read .*claim/, (call) => call());
  owner.intercept(/^blob.read .*claim/, (call) => call().finally(append.resume));
  await owner.receive(1, 2);
  append.resume();
  await tick;

  expect(job.mapped.toSorted()).toEqual(["event 0", "event 1", "event 2", "timer 0"]);
});

test("a tick that fetches what a log of offsets left in the hub does not resend the last batch", async () => {
  const world = new World();
  const { app, calls } = recorded({ log: "offsets", triggerInterval: "10s" });
  const [owner, ticker] = [world.instance(app), world.instance(app)];
  await owner.runtime.tick();
  world.clock.advance(10_000);
  for (const event of [0, 1]) {
    world.send(1);
    await owner.receive(event, event);
  }
  world.clock.advance(10_000);
  await setImmediate();
  await ticker.runtime.tick();

  expect(calls.map(({ batchId }) => batchId)).toEqual([1, 2]);
});

test("deaths are counted though the host brings the fatal batch again one event at a time", async () => {
  const world = new World();
  const LAST = 12;
  let die;
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .mapAsync(({ n }) => (n === LAST ? die() : n), { timeout: "1d" })
      .to(foreachBatch(() => undefined)),
  );
  world.send(LAST + 1);
  let deaths = 0;
  for (let next = 0, isAlive = false; !isAlive; next++) {
    world.clock.advance(1000);
    const instance = world.instance(app, { claims: "alone" });
    const death = new Promise((resolve) => {
      die = () => {
        instance.fail(/./);
        deaths++;
        resolve(false);
        return new Promise(() => undefined);
      };
    });
    const bring = async () => {
      if (next < LAST) await instance.receive(next, next);
      return instance.receive(0, LAST);
    };
    isAlive = await Promise.race([death, bring()]);
  }

  expect(deaths).toBeLessThanOrEqual(10);
  expect(await world.deadLetters()).toMatchObject([
    { code: "KILLS_PROCESS", sequenceNumber: LAST },
  ]);
});

test("a batch is found when a step that cannot be given less overfills the next", async () => {
  const world = new World();
  const keys = [];
  let attempts = 0;
  const steps = (p) =>
    p
      .eventHub("in", { eventTime: ({ n }) => START_MS - 60_000 + n * 10_000, watermarkDelay: 0 })
      // Without the limit, a search that never ends would hang the test.
      .flatMap(() => (++attempts < 100 ? ["a", "b"] : []))
      .keyBy((key) => key, { partitioned: true })
      .window(tumbling("10s"))
      .aggregate("tens", { n: count() })
      .map(({ key }) => key)
      .to(foreachBatch((rows) => keys.push(...rows.map(({ value }) => value))));
  world.send(2);
  await world.instance(pipeline("app", steps, { maxStepBytes: 1 })).receive(0, 1);

  expect(attempts).toBeLessThan(100);
  expect(keys).toEqual(["a", "b"]);
});

// To take the old version out would run callbacks, and setting work aside must run none.
test("a change that is set aside takes its row's old version out, unless that has killed too", async () => {
  const world = new World();
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .keyBy(() => "row", { partitioned: true })
      .latest("rows")
      .keyBy(() => "a")
      .aggregate("totals", { events: count(), total: sum((row) => row.cents) })
      .to(tableSink("Totals")),
  );
  const instance = world.instance(app);
  let sent = 0;
  async function totalAfter(cents, setAside) {
    world.send(1, { cents });
    await instance.receive(sent, sent++);
    await instance.runtime.drain({ stage: "shuffle-1", partition: "0" }, { setAside });
    return world.total();
  }
  const verdict = { refusal: new Refusal("KILLS_PROCESS", "it kills"), includes: () => true };

  expect(await totalAfter(32)).toEqual({ events: 1, total: 32 });
  expect(await totalAfter(64, { ...verdict, keepsOldVersion: true })).toEqual({
    events: 1,
    total: 32,
  });
  expect(await world.deadLetters()).toMatchObject([
    { code: "KILLS_PROCESS", value: { cents: 64 } },
  ]);
  expect(await totalAfter(128)).toEqual({ events: 1, total: 128 });
  expect((await totalAfter(256, verdict))?.total).toBeUndefined();
});
