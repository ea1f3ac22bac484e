import { describe, expect, test } from "vitest";
import { deleteStopMarker, writeStopMarker } from "../../src/engine/deploy/stop-marker.js";
import { OnceflowError } from "../../src/errors.js";
import { count } from "../../src/index.js";
import { MINUTE, monitored, WEBHOOK_URL } from "./harness.js";

const BOOK = "orders/status/alerts";
const withAlerts = (alerts, rest = {}) => monitored({ monitor: { alerts }, ...rest });

/** Each round is another instance, so nothing can rest on a watchdog's memory. */
async function watchFor(world, minutes) {
  for (let minute = 0; minute < minutes; minute++) {
    await world.pass(MINUTE);
    await world.start().watch();
  }
}

async function failTimes(world, events, times, reason = world.sinkError.message) {
  for (let attempt = 0; attempt < times; attempt++) {
    await expect(world.deliver(events)).rejects.toThrow(reason);
    await world.pass(1000);
  }
}

describe("Fail", () => {
  test("needs five failures in a row, and clears when another instance gets past them", async () => {
    const world = withAlerts({ webhook: "Hook" });
    world.sinkError = new Error("the database is down, with card 4111");
    const events = world.enqueue([{}]);
    await failTimes(world, events, 4);
    await watchFor(world, 1);
    expect(await world.status()).toMatchObject({
      health: "degraded",
      partitions: [{ state: "retrying", lastError: { code: "SINK_FAILED", count: 4 } }],
    });
    expect(world.announced()).toEqual([]);

    await failTimes(world, events, 1);
    await watchFor(world, 5);
    expect(world.announced()).toEqual(["raised: Fail (failures)"]);
    expect((await world.status()).health).toBe("failing");

    world.sinkError = undefined;
    await world.deliver(events, { app: world.start() });
    await watchFor(world, 2);
    expect(world.announced()).toEqual(["raised: Fail (failures)", "cleared: Fail (failures)"]);
    expect(await world.status()).toMatchObject({
      health: "healthy",
      partitions: [{ lastError: { isOver: true } }],
      alerts: { active: [], cleared: [{ kind: "Fail" }] },
    });
    expect(world.posts).toMatchObject([
      { status: "raised", pipeline: "orders", kind: "Fail", clearedAt: null },
      { status: "cleared", id: world.posts[0].id },
    ]);
    expect(JSON.stringify([world.posts, world.logged(/alert/)])).not.toContain("4111");
  });

  test("failures with successes between them are no run", async () => {
    const world = monitored();
    for (let round = 0; round < 3; round++) {
      const events = world.enqueue([{}]);
      world.sinkError = new Error("blip");
      await failTimes(world, events, 3);
      world.sinkError = undefined;
      if (round < 2) await world.deliver(events);
    }
    await watchFor(world, 1);
    expect(world.announced()).toEqual([]);
    expect((await world.status()).partitions[0].lastError.count).toBe(3);
  });

  test("a halted shard raises it at once", async () => {
    const world = monitored({ onError: "halt" });
    await failTimes(world, world.enqueue(["not JSON"]), 1, "UNDECODABLE");
    await world.app.watch();
    expect(world.logged(/raised: Fail/)).toMatchObject([
      { detail: "HALTED holds up in/0, until it is repaired." },
    ]);
  });

  test("a refused deployment raises it before any shard runs, and good code clears it", async () => {
    const counting = (name) => (events, sink) =>
      events
        .keyBy(() => "k", { partitioned: true })
        .aggregate(name, { n: count() })
        .to(sink);
    const world = monitored({ build: counting("old") });
    await world.send([{}]);
    await world.start(counting("new")).watch();
    expect(world.announced()).toEqual(["raised: Fail (failures)"]);
    expect((await world.status()).errors).toMatchObject([{ code: "PLAN_CHANGED" }]);
    await watchFor(world, 1);
    expect(world.announced().at(-1)).toBe("cleared: Fail (failures)");
  });

  test("a missing hub raises it for a pipeline that has never run", async () => {
    const world = monitored();
    world.hub.describe = () => Promise.reject(new OnceflowError("HUB_NOT_FOUND", "no hub in"));
    await expect(world.app.tick()).rejects.toThrow("HUB_NOT_FOUND");
    await watchFor(world, 2);
    expect(world.announced()).toEqual(["raised: Fail (failures)"]);
    expect(await world.status()).toMatchObject({
      health: "failing",
      errors: [{ code: "HUB_NOT_FOUND" }],
    });
  });

  test("dead letters raise it until they are out of the window, and hide no failure", async () => {
    const world = withAlerts({ deadLetters: { above: 1, within: "5m" } });
    await world.send(["x"]);
    await watchFor(world, 1);
    expect(world.announced()).toEqual([]);
    await world.send(["y"]);
    await watchFor(world, 1);
    world.sinkError = new Error("down");
    await failTimes(world, world.enqueue([{}]), 5);
    await watchFor(world, 5);
    expect(world.announced()).toEqual([
      "raised: Fail (dead letters)",
      "raised: Fail (failures)",
      "cleared: Fail (dead letters)",
    ]);
  });

  test("a first dead letter is stored at once, so that a crash does not lose its alert", async () => {
    const world = monitored();
    await world.send([{}]);
    await world.pass(2000);
    await world.send(["x"]);
    await world.pass(1);
    await world.start().watch();
    expect(world.announced()).toEqual(["raised: Fail (dead letters)"]);
  });

  test("storage that stays out of reach raises it, though it cannot be stored", async () => {
    const world = withAlerts({ webhook: "Hook" });
    await world.app.watch();
    world.intercept = () => Promise.reject(new Error("no route"));
    await world.app.watch();
    expect(world.posts).toEqual([]);
    await world.app.watch();
    await world.app.watch();
    world.intercept = (_method, _path, call) => call();
    await world.app.watch();
    expect(world.announced()).toEqual(["raised: Fail (storage)", "cleared: Fail (storage)"]);
    expect(world.posts).toHaveLength(2);
  });

  test("a damaged manifest raises it once", async () => {
    const world = monitored();
    await world.store.create("orders/manifest", Buffer.from("scribble"));
    await watchFor(world, 3);
    expect(world.announced()).toEqual(["raised: Fail (status)"]);
  });
});

describe("Ack", () => {
  test("the watchdog restarts a shard that nothing invokes, long before Ack", async () => {
    const world = monitored();
    await world.app.watch();
    world.enqueue([{ n: 1 }, { n: 2 }]);
    await watchFor(world, 7);
    expect(world.rows).toEqual([{ n: 1 }, { n: 2 }]);
    expect(world.logged(/Restarting work/)).toHaveLength(1);
    expect(world.announced()).toEqual(["raised: Lag (not moving)", "cleared: Lag (not moving)"]);
  });

  test("is raised while new events keep coming, even with no group to fetch through", async () => {
    const world = withAlerts(
      { failures: 100, wait: false },
      { source: { fetchConsumerGroup: false } },
    );
    await world.send([{}]);
    const events = [];
    const stallFor = async (minutes) => {
      for (let minute = 0; minute < minutes; minute++) {
        events.push(...world.enqueue([{}]));
        await watchFor(world, 1);
      }
      return world.announced().filter((entry) => entry.includes("Ack"));
    };
    expect(await stallFor(4)).toEqual([]);
    expect(await stallFor(4)).toEqual(["raised: Ack (stalled)"]);
    await world.deliver(events);
    expect(await stallFor(1)).toEqual(["raised: Ack (stalled)", "cleared: Ack (stalled)"]);
  });

  test("shows in the status when the whole app is down, and not for a new event after a lull", async () => {
    const world = monitored();
    await world.send([{}]);
    world.clock.advance(60 * MINUTE);
    world.enqueue([{}]);
    expect((await world.status()).health).toBe("healthy");
    world.clock.advance(6 * MINUTE);
    world.enqueue([{}]);
    expect(await world.status()).toMatchObject({
      health: "failing",
      partitions: [{ state: "stalled", backlog: 2, waitMs: 6 * MINUTE }],
    });
  });

  test("allows for the trigger interval", async () => {
    const world = monitored({ triggerInterval: "30m", log: "offsets" });
    await world.app.watch();
    await world.send([{}]);
    await watchFor(world, 20);
    expect((await world.status()).backlog).toBe(1);
    expect(world.announced()).toEqual([]);
  });

  test("is not cleared while the hub cannot be asked", async () => {
    const world = withAlerts({ ack: "1m" });
    await world.app.watch();
    world.enqueue([{}]);
    world.hub.read = () => Promise.reject(new Error("busy"));
    await watchFor(world, 1);
    world.hub.describePartition = () => Promise.reject(new Error("busy"));
    await watchFor(world, 1);
    expect(world.announced()).toEqual(["raised: Ack (stalled)"]);
  });
});

describe("Lag", () => {
  test("follows event time, if a limit is set", async () => {
    const world = withAlerts({ lag: "10m" }, { source: { eventTime: (e) => e.at } });
    await world.send([{ at: world.clock.now() - 11 * MINUTE }]);
    await watchFor(world, 2);
    await world.send([{ at: world.clock.now() - 9 * MINUTE }]);
    await watchFor(world, 1);
    expect(world.announced()).toEqual(["raised: Lag (event time)", "cleared: Lag (event time)"]);
  });

  test("is raised for a shard that works but is far behind", async () => {
    const world = monitored();
    const events = world.enqueue([{}, {}, {}]);
    world.clock.advance(20 * MINUTE);
    await world.deliver(events.slice(0, 1));
    await world.app.watch();
    await world.deliver(events.slice(1));
    await world.app.watch();
    expect(world.announced()).toEqual(["raised: Lag (wait)", "cleared: Lag (wait)"]);
  });
});

test("a stopped pipeline raises only the coming expiry, and no Ack when it resumes", async () => {
  const world = withAlerts({ hubRetention: "1h", wait: false });
  await world.send([{}]);
  await writeStopMarker(world.store, "orders", { stoppedAtMs: world.clock.now() });
  await world.pass(MINUTE);
  const events = world.enqueue([{}]);
  await failTimes(world, events, 6, "STOPPED");
  await watchFor(world, 44);
  expect(world.announced()).toEqual([]);
  expect(await world.status()).toMatchObject({
    health: "stopped",
    partitions: [{ state: "stopped", backlog: 1, lastError: null }],
  });
  await watchFor(world, 1);
  await deleteStopMarker(world.store, "orders");
  await watchFor(world, 2);
  expect(world.rows).toHaveLength(2);
  expect(world.announced()).toEqual(["raised: Lag (retention)", "cleared: Lag (retention)"]);
});

describe("announcing", () => {
  async function withDeadLetter() {
    const world = withAlerts({ webhook: "Hook", deadLetters: { within: "2m" } });
    await world.send(["x"]);
    await world.pass(1000);
    return world;
  }

  test("happens once when watchdogs race", async () => {
    const world = await withDeadLetter();
    await Promise.all([1, 2, 3, 4].map(() => world.start().watch()));
    await watchFor(world, 1);
    expect(world.announced()).toEqual(["raised: Fail (dead letters)"]);
    expect(world.posts).toHaveLength(1);
  });

  test("happens once when a write is repeated after its answer was lost", async () => {
    const world = await withDeadLetter();
    world.intercept = (method, path, call) =>
      path === BOOK && method !== "read" ? call().then(call) : call();
    await world.app.watch();
    expect(world.posts).toHaveLength(1);
    await watchFor(world, 3);
    expect(world.posts.map(({ status }) => status)).toEqual(["raised", "cleared"]);
  });

  test("is taken over from a watchdog that died before it could", async () => {
    const world = await withDeadLetter();
    world.intercept = (method, path, call) =>
      path === BOOK && method === "create"
        ? call().then(() => Promise.reject(new Error("died")))
        : call();
    await world.app.watch();
    expect(world.announced()).toEqual([]);
    await watchFor(world, 3);
    expect(world.announced()).toEqual([
      "raised: Fail (dead letters)",
      "cleared: Fail (dead letters)",
    ]);
  });

  test("a webhook that is down gets everything later, in order, and the log does not wait", async () => {
    const world = await withDeadLetter();
    const { postJson } = world.outlets;
    let attempts = 0;
    world.outlets.postJson = () => Promise.reject(new Error(`attempt ${++attempts} failed`));
    await watchFor(world, 20);
    expect(world.announced()).toHaveLength(2);
    expect(attempts).toBe(10);
    world.outlets.postJson = postJson;
    await watchFor(world, 7);
    expect(world.posts.map(({ status }) => status)).toEqual(["raised", "cleared"]);
    expect(world.announced()).toHaveLength(2);
    expect(JSON.stringify(world.logs)).not.toContain(WEBHOOK_URL);
  });
});
