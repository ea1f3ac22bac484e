import { foreachBatch, PermanentError, pipeline } from "onceflow";
import { describe, expect, test } from "vitest";
import { DEFAULT_LOG_LIMITS, ShardLog } from "../../src/log/shard-log.js";
import { recorded, totals, World } from "./world.js";

const ROLL_ALWAYS = { limits: { rollRecords: 1 } };

describe("an append whose outcome is unknown", () => {
  test("is found in the log if it landed, and delivered as a first delivery", async () => {
    const world = new World();
    const { app, calls } = recorded();
    const instance = world.instance(app);
    world.send(3);
    instance.loseResponse(/^blob.append/);
    await instance.receive(0, 2);
    expect(calls).toMatchObject([{ batchId: 1, isReplay: false }]);
  });

  test("is found if the SDK's own retry reports a lost race", async () => {
    const world = new World();
    const app = world.instance(totals());
    world.send(3);
    app.intercept(/^blob.append/, async (call) => (await call(), call()));
    await app.receive(0, 2);
    expect(await world.records()).toHaveLength(1);
    expect((await world.total()).events).toBe(3);
  });

  test("changes nothing if it lands after the second attempt", async () => {
    const world = new World();
    const app = world.instance(totals());
    let land;
    app.intercept(/^blob.append/, (call) => ((land = call), Promise.reject(new Error("timeout"))));
    world.send(3);
    await app.receive(0, 2);
    expect(await land()).toBe("overtaken");
    expect((await world.total()).events).toBe(3);
  });

  test("leaves nothing of its batch in memory if it never lands", async () => {
    const world = new World();
    const app = world.instance(totals());
    world.send(6);
    await app.receive(0, 2);
    const restore = app.fail(/^blob.append/);
    await expect(app.receive(3, 5)).rejects.toThrow(/APPEND_FAILED.*the service is down/);
    expect((await world.total()).events).toBe(3);
    restore();
    await app.receive(3, 5);
    expect(await world.total()).toEqual({ events: 6, total: 15 });
  });
});

test("of two writers that evaluated the same events, only the winner's output leaves", async () => {
  const world = new World();
  const rows = [];
  const signedBy = (name) =>
    pipeline("app", (p) =>
      p
        .eventHub("in")
        .map(() => name)
        .to(foreachBatch((batch) => rows.push(...batch.map((row) => row.value)))),
    );
  const [slow, quick] = [world.instance(signedBy("slow")), world.instance(signedBy("quick"))];
  world.send(1);
  const pause = slow.pauseAt(/^blob.append/);
  const invocation = slow.receive(0, 0);
  await pause.reached;
  await quick.receive(0, 0);
  pause.resume();
  await invocation;
  expect(rows).toEqual(["quick", "quick"]);
});

test("recovery resends the logged output and runs no user code", async () => {
  const world = new World();
  let mapped = 0;
  const calls = [];
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .map(() => ++mapped)
      .to(foreachBatch((rows, { isReplay }) => calls.push([rows.map((r) => r.value), isReplay]))),
  );
  world.send(3);
  const first = world.instance(app);
  await first.receive(0, 0);
  await first.receive(1, 2);
  await world.instance(app).receive(0, 2);
  expect(mapped).toBe(3);
  expect(calls.slice(1)).toEqual([
    [[2, 3], false],
    [[2, 3], true],
  ]);
});

describe("a failed delivery", () => {
  function twoSinks(flaky) {
    const steady = [];
    const app = pipeline(
      "app",
      (p) =>
        p
          .eventHub("in")
          .to(foreachBatch((_, batch) => steady.push(batch.batchId), { name: "steady" }))
          .to(foreachBatch(flaky, { name: "flaky" })),
      { sinkTimeout: "1m" },
    );
    return { app, steady };
  }

  test("blocks every later record, and is repeated only for the sink that failed", async () => {
    const world = new World();
    let isDown = true;
    const { app, steady } = twoSinks(() => isDown && Promise.reject(new Error("no route")));
    const instance = world.instance(app);
    world.send(2);
    await expect(instance.receive(0, 0)).rejects.toThrow(/SINK_FAILED.*"flaky": no route/);
    await expect(instance.receive(0, 0)).rejects.toThrow("SINK_FAILED");
    await expect(instance.receive(1, 1)).rejects.toThrow("SINK_FAILED");
    expect(await world.records()).toHaveLength(1);
    isDown = false;
    await instance.receive(1, 1);
    expect(steady).toEqual([1, 2]);
  });

  test("includes a write that never ends", async () => {
    const world = new World();
    const { app } = twoSinks(
      () => new Promise(() => setImmediate(() => world.clock.advance(60_000))),
    );
    world.send(1);
    await expect(world.instance(app).receive(0, 0)).rejects.toThrow(/"flaky".*took over 1m/);
  });

  test("does not include a PermanentError, whose batch becomes a dead letter", async () => {
    const world = new World();
    const write = () => Promise.reject(new PermanentError("never"));
    const sink = { name: "own", open: () => ({ prepare: (rows) => rows.length, write }) };
    world.send(2);
    await world.instance(pipeline("app", (p) => p.eventHub("in").to(sink))).receive(0, 1);
    expect(await world.deadLetters()).toMatchObject([{ step: "own", reason: "never", value: 2 }]);
  });
});

describe("rolling", () => {
  const indexesOf = (names, folder) =>
    names
      .filter((name) => name.includes(`/${folder}/`))
      .map((n) => Number(/(\d+)-\w+$/.exec(n)[1]));

  test("keeps old segments for the retention time, and no longer", async () => {
    const world = new World();
    const app = world.instance(totals({ retention: "1h" }), ROLL_ALWAYS);
    world.send(4);
    await app.receive(0, 0);
    await app.receive(1, 1);
    world.clock.advance(45 * 60_000);
    await app.receive(2, 2);
    expect(indexesOf(await world.blobNames(), "log")).toEqual([0, 1, 2, 3]);
    world.clock.advance(45 * 60_000);
    await app.receive(3, 3);
    expect(indexesOf(await world.blobNames(), "log")).toEqual([2, 3, 4]);
    expect(indexesOf(await world.blobNames(), "snapshots")).toEqual([2, 3, 4]);
  });

  test.each([/snapshots/, /createAppendable/, /replace.*checkpoint/, /^blob.delete/])(
    "that fails at %s fails no invocation and loses nothing",
    async (step) => {
      const world = new World();
      const app = world.instance(totals({ retention: 0 }), ROLL_ALWAYS);
      world.send(4);
      await app.receive(0, 0);
      app.fail(step, 1);
      await app.receive(1, 1);
      expect(world.logs).toMatchObject([{ level: "warn", error: "the service is down" }]);
      await world.instance(totals({ retention: 0 }), ROLL_ALWAYS).receive(2, 2);
      await app.receive(3, 3);
      expect(await world.total()).toEqual({ events: 4, total: 6 });
    },
  );

  test.each([/^blob.append/, /snapshots/, /replace.*checkpoint/, /^table.transact/])(
    "a writer paused at %s across clean-ups cannot harm the log or the sink",
    async (step) => {
      const world = new World();
      const start = () => world.instance(totals({ retention: 0 }), ROLL_ALWAYS);
      const [paused, owner] = [start(), start()];
      world.send(6);
      await paused.receive(0, 0);
      const pause = paused.pauseAt(step);
      const invocation = paused.receive(1, 1);
      await pause.reached;
      for (const n of [1, 2, 3, 4]) await owner.receive(n, n);
      pause.resume();
      await invocation;
      expect((await world.total()).events).toBe(5);
      await start().receive(5, 5);
      expect(await world.total()).toEqual({ events: 6, total: 15 });
    },
  );

  test("that keeps failing stops the shard while the segment still has room for a seal", async () => {
    const world = new World();
    const { app } = recorded({ triggerInterval: "1h", maxBatchEvents: 1e6, maxBatchBytes: 1e8 });
    const instance = world.instance(app, { limits: { rollRecords: 1e9 } });
    await instance.runtime.shardsOf("in");
    const log = await ShardLog.load(world.store, await world.paths(), DEFAULT_LOG_LIMITS);
    for (let records = 0; records < 40_000; records++) {
      await log.append({ kind: "received", head: log.nextHead(0), token: "", events: [] });
    }
    world.send(1);
    const restore = instance.fail(/^blob.create/);
    await expect(instance.receive(0, 0)).rejects.toThrow(/APPEND_FAILED.*full/);
    restore();
    await instance.receive(0, 0);
    expect((await world.blobNames()).filter((name) => name.includes("/log/"))).toHaveLength(2);
  });

  test("a load that clean-up overtakes starts again from the new checkpoint", async () => {
    const world = new World();
    const start = () => world.instance(totals({ retention: 0 }), ROLL_ALWAYS);
    const [owner, loader] = [start(), start()];
    world.send(3);
    await owner.receive(0, 0);
    loader.intercept(/^blob.read.*snapshots/, async (call) => (await owner.receive(1, 1), call()));
    await loader.receive(2, 2);
    expect((await world.total()).events).toBe(3);
  });
});

test("a record too large for one append is spilled, recovered and cleaned up", async () => {
  const world = new World();
  const { app, calls } = recorded({ retention: 0 });
  const spills = async () => (await world.blobNames()).filter((name) => name.includes("/spill/"));
  world.send(3, { padding: "x".repeat(900_000) });
  await world.instance(app).receive(0, 2);
  expect(await spills()).toHaveLength(1);

  world.send(1);
  await world.instance(app, ROLL_ALWAYS).receive(3, 3);
  expect(calls[1]).toEqual({ ...calls[0], isReplay: true });
  expect(await spills()).toEqual([]);
});

test("instances that start together agree on one generation", async () => {
  const world = new World({ partitions: 2 });
  world.send(2, { partition: "0" });
  world.send(3, { partition: "1", k: "b" });
  await Promise.all([
    world.instance(totals()).receive(0, 1, "0"),
    world.instance(totals()).receive(0, 2, "1"),
    world.instance(totals()).runtime.tick(),
  ]);
  expect([
    (await world.records("0"))[0].head.position,
    (await world.records("1"))[0].head.position,
  ]).toEqual([1, 2]);
  expect([(await world.total("a")).events, (await world.total("b")).events]).toEqual([2, 3]);
});

test("closing finishes the batch in flight, starts no other, and spares the next owner a resend", async () => {
  const world = new World();
  const { app, calls } = recorded({ maxBatchEvents: 1 });
  const instance = world.instance(app);
  world.send(2);
  const pause = instance.pauseAt(/^blob.append/);
  const invocation = instance.receive(0, 1).catch((error) => error.code);
  await pause.reached;
  const closing = instance.runtime.close();
  pause.resume();
  await closing;
  expect(await invocation).toBe("SHUTTING_DOWN");
  await world.instance(app).receive(0, 1);
  expect(calls.map(({ batchId, isReplay }) => [batchId, isReplay])).toEqual([
    [1, false],
    [2, false],
  ]);
});

test("state that nears its ceiling warns, and state that would pass it stops the shard", async () => {
  const world = new World();
  const app = world.instance(totals({ maxStateBytes: 5000 }));
  let failure;
  for (let n = 0; failure === undefined && n < 100; n++) {
    world.send(1, { k: `key ${n}` });
    await app.receive(n, n).catch((error) => (failure = error));
  }
  expect(failure.message).toMatch(/STATE_TOO_LARGE.*step "totals".*maxStateBytes is 5000/);
  expect(world.logs[0]).toMatchObject({ level: "warn", largestStep: "totals" });
  expect((await world.records()).at(-1).batch.progress.stateBytes).toBeLessThanOrEqual(5000);

  const last = world.counts["0"];
  await world.instance(totals({ maxStateBytes: 50_000 })).receive(last, last);
  expect((await world.total(`key ${last}`)).events).toBe(1);
});
