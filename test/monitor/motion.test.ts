import { describe, expect, test } from "vitest";
import { evaluationAttempt } from "../../src/engine/claims/attempts.js";
import { ifFatal } from "../../src/engine/claims/suspicion.js";
import { createRuntime } from "../../src/engine/runtime.js";
import { count, foreachBatch, tumbling } from "../../src/index.js";
import { readClaim, writeClaim } from "../../src/log/claim.js";
import { ShardPaths } from "../../src/log/paths.js";
import { DEFAULT_LOG_LIMITS, ShardLog } from "../../src/log/shard-log.js";
import { renderPage } from "../../src/monitor/dashboard/page.js";
import { StatusReader } from "../../src/monitor/status.js";
import { MINUTE, monitored, settle } from "./harness.js";

const SHARD = { stage: "in", partition: "0" };
const claimReads = (world) => world.calls.filter(({ path }) => path.endsWith("/claim"));
const causesIn = ({ problems }) => problems.map(({ cause }) => cause);
const pageOf = (status) => renderPage({ readAtMs: status.readAtMs, pipelines: [status] });

/** Its one call takes as long as the test likes. */
async function inSlowBatch() {
  const build = (events, sink) =>
    events.mapAsync(() => new Promise(() => {}), { timeout: "1h" }).to(sink);
  const world = monitored({ build, callbackTimeout: "1h" });
  world.send([{}]).catch(() => undefined);
  await settle();
  return world;
}

/** Lets the claim run out, as it does when its holder has frozen. */
async function freeze(world) {
  world.intercept = (method, path, call) =>
    method === "replace" && path.endsWith("/claim") ? new Promise(() => {}) : call();
  await world.pass(15_000);
}

describe("a shard that is not moving", () => {
  test("shows within a minute of its instance freezing, in the status, page and alerts", async () => {
    const world = await inSlowBatch();
    await world.pass(2 * MINUTE);
    await freeze(world);

    const status = await world.status();
    expect(status).toMatchObject({
      health: "degraded",
      partitions: [{ state: "stalled", notMovingSinceMs: expect.any(Number) }],
    });
    expect(pageOf(status)).toContain("in/0 is not moving");
    void world.start().watch();
    await world.pass(1000);
    expect(world.announced()).toEqual(["raised: Lag (not moving)"]);
  });

  test("shows after 30 s if the app is down, though events keep coming", async () => {
    const world = monitored();
    await world.send([{}]);
    await world.pass(10 * MINUTE);
    const healths = [];
    for (let look = 0; look < 4; look++) {
      world.enqueue([{}]);
      await world.pass(10_000);
      healths.push((await world.status()).health);
    }
    expect(healths).toEqual(["healthy", "healthy", "degraded", "degraded"]);
  });

  test("shows once a tick is overdue, if all that it has left is a delivery that froze", async () => {
    const hanging = foreachBatch(() => new Promise(() => {}));
    const world = monitored({ build: (events) => events.to(hanging), sinkTimeout: "1h" });
    world.send([{}]).catch(() => undefined);
    await world.pass(3 * MINUTE);
    expect(await world.status()).toMatchObject({ health: "healthy", backlog: 0 });
    await freeze(world);
    expect(causesIn(await world.status())).toEqual(["not moving"]);
  });

  test("is not one in a slow batch, until that has lasted as long as ack", async () => {
    const world = await inSlowBatch();
    for (let minute = 1; minute < 5; minute++) {
      await world.pass(MINUTE);
      expect(await world.status()).toMatchObject({ health: "healthy", backlog: 1 });
    }
    await world.pass(MINUTE + 1000);
    expect(await world.status()).toMatchObject({
      problems: [{ kind: "Ack" }],
      partitions: [{ notMovingSinceMs: null }],
    });
  });

  test.each(["events", "offsets"])(
    "waits out a trigger interval first, with a log of %s",
    async (log) => {
      const world = monitored({ triggerInterval: "2m", log });
      await world.app.watch();
      await world.send([{}]);
      await world.pass(2 * MINUTE + 20_000);
      expect(await world.status()).toMatchObject({ health: "healthy", backlog: 1 });
      await world.pass(15_000);
      world.enqueue([{}]);
      expect(causesIn(await world.status())).toEqual(["not moving"]);
    },
  );

  test("is not one that works through unfinished batches, but is once those stop", async () => {
    const world = monitored({
      build: (events, sink) =>
        events
          .keyBy((e) => e.key, { partitioned: true })
          .window(tumbling("1s"))
          .aggregate("n", { n: count() })
          .to(sink),
      source: { eventTime: (e) => e.at },
      maxStepBytes: 20_000,
    });
    const at = world.clock.now();
    for (let key = 0; key < 3000; key += 100) {
      await world.send([...Array(100).keys()].map((n) => ({ key: key + n, at })));
    }
    await world.app.close();
    const runtime = createRuntime(world.plan, world.services);
    const oneBatch = () => runtime.drain(SHARD, { stopAtMs: 0 });
    const watchdog = world.start();
    world.enqueue([{ key: 0, at: at + 5000 }]);
    for (let round = 0; round < 18; round++) {
      await oneBatch();
      await world.pass(20_000);
      await watchdog.watch();
    }
    expect(world.rows.length).toBeGreaterThan(17);
    expect(world.rows.length).toBeLessThan(3000);
    expect(world.announced()).toEqual([]);

    await world.pass(15_000);
    expect(await world.status()).toMatchObject({
      backlog: 0,
      problems: [{ cause: "not moving", detail: expect.stringContaining("unfinished work") }],
    });
  });

  test("costs no read of a claim while the shard keeps up or is idle, and one in a backfill", async () => {
    const world = monitored();
    const reader = new StatusReader(world.plan, world.services);
    async function readsOfClaimBy(read) {
      world.calls.length = 0;
      expect((await read()).health).toBe("healthy");
      return claimReads(world).length;
    }
    const backlog = world.enqueue(Array(30).fill({}));
    await world.pass(2 * MINUTE);
    let reads = 0;
    for (const event of backlog) {
      await world.deliver([event]);
      await world.pass(1000);
      reads += await readsOfClaimBy(() => reader.read());
    }
    expect(reads).toBe(1);

    for (let look = 0; look < 10; look++) {
      const events = world.enqueue([{}]);
      await world.pass(5000);
      expect(await readsOfClaimBy(world.status)).toBe(0);
      await world.deliver(events);
    }
    for (let minute = 0; minute < 5; minute++) {
      await world.pass(MINUTE);
      expect(await readsOfClaimBy(world.status)).toBe(0);
    }
  });
});

describe("a search", () => {
  /** Leaves the claim that a process would, as it begins an attempt of each of these sizes in turn. */
  async function searching(sizes, stage = "in") {
    const build = (events, sink) =>
      events
        .keyBy(() => "a")
        .aggregate("n", { n: count() })
        .to(sink);
    const world = monitored({ build });
    await world.app.watch();
    const sent = world.enqueue(Array(40).fill({}));
    if (stage !== "in") await world.deliver(sent);
    await world.pass(15_000);

    const { generation } = await world.status();
    const paths = new ShardPaths({ pipeline: "orders", generation, stage, partition: "0" });
    const { state } = await ShardLog.load(world.store, paths, DEFAULT_LOG_LIMITS);
    const planned = world.plan.stages.find(({ name }) => name === stage);
    const events = world.services.hub(planned.hub).events("0");
    const batch = { batchId: 1, throughSequenceNumber: events.length - 1 };
    const attempt = evaluationAttempt({ stage: planned }, state, { batch, events });
    const suspicion = sizes.reduce((before, units) => ifFatal(before, attempt, units), null);
    const claim = { holder: "h", renewedAtMs: world.clock.now(), batchId: 1, doing: "evaluating" };
    await writeClaim(
      world.store,
      paths,
      { ...claim, suspicion },
      (await readClaim(world.store, paths)).etag,
    );
    const search = async () =>
      (await world.status()).partitions.find((p) => p.stage === stage).search;
    return { world, search };
  }
  const ALL = Infinity;

  test("does not count the attempt in hand until its claim has run out", async () => {
    const { world, search } = await searching([ALL]);
    expect([await search(), (await world.status()).health]).toEqual([null, "healthy"]);
    await world.pass(12_000);
    expect(await search()).toEqual({ deaths: 1, suspect: "among events 0–39", event: null });
    expect(await world.status()).toMatchObject({ health: "degraded", problems: [] });
  });

  test("raises an alert from the second death, under a live claim", async () => {
    const { world, search } = await searching([ALL, ALL, 16]);
    expect(await search()).toEqual({ deaths: 2, suspect: "among events 0–15", event: null });
    await world.start().watch();
    expect(world.announced()).toEqual(["raised: Fail (deaths)"]);
  });

  test("shows between two of its small batches, and ends when all the suspects have passed", async () => {
    const { world, search } = await searching([ALL, ALL, 256]);
    await world.pass(12_000);
    const seen = [];
    world.intercept = async (method, path, call) => {
      const outcome = await call();
      if (method === "append" && seen.length < 2) seen.push(await search());
      return outcome;
    };
    await world.deliver(world.hub.events("0"));
    expect(seen).toMatchObject([{ deaths: 3 }, { deaths: 3 }]);
    expect((await world.status()).health).toBe("healthy");
  });

  test.each([
    ["in", "event in/0/0", "in/0/0"],
    ["shuffle-1", "record 0 of chunk 0", "shuffle-1/0/0.0"],
  ])(
    "on %s names an event only once a process has died with it alone",
    async (stage, suspect, event) => {
      const { world, search } = await searching([ALL, ALL, 256, 16, 1], stage);
      expect(await search()).toMatchObject({ deaths: 4, event: null });
      await world.pass(12_000);
      expect(await search()).toEqual({ deaths: 5, suspect, event });
      expect(pageOf(await world.status())).toContain(`--event ${event}`);
    },
  );
});
