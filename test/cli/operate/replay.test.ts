import { count, pipeline, sum, tableSink } from "onceflow";
import { expect, test } from "vitest";
import { findGaps, skipGaps } from "../../../src/engine/repair/skip.js";
import { resume, stop } from "../../../src/engine/repair/stop.js";
import { cleanUpOldGenerations } from "../../../src/engine/deploy/old-generations.js";
import { planReplay, replayPipeline } from "../../../src/engine/repair/replay.js";
import { resetPipeline } from "../../../src/engine/repair/reset.js";
import { isStopped } from "../../../src/engine/deploy/stop-marker.js";
import { readManifest } from "../../../src/log/manifest.js";
import { damage, pump, run, toolOn, totals, World, writesBy } from "./world.js";

const replay = ({ plan, services }, options) => replayPipeline(plan, services, options);
const ROLLING = { limits: { rollRecords: 2 } };

/** New code, with a shuffle that the old lacked. */
const doubled = (options = {}) =>
  pipeline(
    "app",
    (p) =>
      p
        .eventHub("in")
        .keyBy(() => "a")
        .aggregate("doubled", { events: count(), total: sum((e) => 2 * e.n) })
        .to(tableSink("Totals")),
    options,
  );

/** Events 0 to 9, one to a batch, which the hub has since expired. */
async function afterTen(options = {}, runtimeOptions = ROLLING) {
  const world = new World();
  const app = world.instance(totals(options), runtimeOptions);
  for (let n = 0; n < 10; n++) {
    world.send(1);
    await app.receive(n, n);
  }
  world.hub.expire("0", 9);
  return { world, app };
}

test("expired events go through new code, and the app goes on after them", async () => {
  const { world, app } = await afterTen();
  world.send(1);
  const dry = toolOn(world, doubled());
  expect((await planReplay(dry)).shards).toMatchObject([
    { events: 10, after: -1, isCleanedUp: false },
  ]);
  expect(writesBy(dry)).toEqual([]);

  await replay(toolOn(world, doubled()));
  expect(await world.total()).toEqual({ events: 10, total: 90 });
  await expect(app.receive(10, 10)).rejects.toThrow("STALE_CODE");
  await run(world, doubled());
  expect(await world.total()).toEqual({ events: 11, total: 110 });
});

test("a replay that dies at any one of its calls is completed by the next", async () => {
  const code = doubled({ maxBatchEvents: 4 });
  for (let survives = 0, hasDied = true; hasDied; survives++) {
    const { world } = await afterTen({}, {});
    const dying = toolOn(world, code);
    let calls = 0;
    const act = async (call) => {
      const result = calls <= survives ? call() : undefined;
      if (calls++ < survives) return result;
      await result;
      throw new Error("killed");
    };
    dying.tool.intercept(/\.(create\w*|replace|append|delete|send|transact) /, act, Infinity);
    await replay(dying).catch(() => {});
    hasDied = calls > survives;
    world.clock.advance(2000);
    await replay(toolOn(world, code));
    expect(await world.total(), `after ${survives} writes`).toEqual({ events: 10, total: 90 });
    expect(await isStopped(world.store, "app")).toBe(false);
  }
});

async function halfReplayed() {
  const { world } = await afterTen({ retention: 1000 });
  const dying = toolOn(world, totals({ maxBatchEvents: 4 }));
  dying.tool.fail(/^table\./);
  await expect(replay(dying)).rejects.toThrow("SINK_FAILED");
  return world;
}

test("an unfinished replay is safe from resume, skip, stop and clean-up", async () => {
  const world = await halfReplayed();
  const tool = toolOn(world, totals({ retention: 1000 }));
  await stop(tool, 0);
  await expect(resume(tool, false)).rejects.toThrow("is unfinished");
  await expect(findGaps(tool)).rejects.toThrow("is unfinished");
  world.clock.advance(3_600_000);
  await cleanUpOldGenerations(tool, (await readManifest(world.store, "app")).generation);
  expect(await replay(tool)).toMatchObject({ isResumed: true, staysStopped: false });
  expect(await world.total()).toEqual({ events: 10, total: 45 });
});

test("resume --force gives up an unfinished replay", async () => {
  const world = await halfReplayed();
  expect(await resume(toolOn(world, totals()), true)).toBe(true);
  expect(await isStopped(world.store, "app")).toBe(false);
});

test("other steps start an unfinished replay again, from the first log", async () => {
  const world = await halfReplayed();
  expect((await replay(toolOn(world, doubled()))).isResumed).toBe(false);
  expect(await world.total()).toEqual({ events: 10, total: 90 });
});

test("after a reset, there is no unfinished replay to carry on", async () => {
  const tool = toolOn(await halfReplayed(), totals());
  await resetPipeline(tool, { start: "latest" });
  expect(await planReplay(tool)).toMatchObject({
    isResumed: false,
    shards: [{ events: 0, after: 9 }],
  });
  expect(await resume(tool, false)).toBe(true);
});

test("a reset during a replay ends it, and loses no event of the new generation", async () => {
  const world = new World();
  world.send(10);
  await run(world, totals());
  const tool = toolOn(world, totals({ maxBatchEvents: 2 }));
  const pause = tool.tool.pauseAt(/^table\./);
  await (await run(world, totals())).runtime.close();
  const replaying = replay(tool);
  await pause.reached;
  await resetPipeline(toolOn(world, totals()));
  pause.resume();
  await expect(replaying).rejects.toThrow("reset or replayed by someone else");
  await resume(tool, false);
  await run(world, totals());
  expect(await world.total()).toEqual({ events: 10, total: 45 });
});

test("what the app logs while the user is asked is replayed too", async () => {
  const { world, app } = await afterTen();
  const confirm = async () => {
    world.send(1);
    await app.receive(10, 10);
    world.hub.expire("0", 10);
  };
  await replay(toolOn(world, doubled()), { confirm });
  expect(await world.total()).toEqual({ events: 11, total: 110 });
});

test("a stopped pipeline stays stopped, and a running one waits for the replay", async () => {
  const { world, app } = await afterTen();
  await app.runtime.close();
  const running = await run(world, totals());
  const tool = toolOn(world, totals({ maxBatchEvents: 2 }));
  await stop(tool, 0);
  const pause = tool.tool.pauseAt(/^table\./);
  const replaying = replay(tool);
  await pause.reached;
  world.send(1);
  await expect(running.receive(10, 10)).rejects.toThrow("STOPPED");
  pause.resume();
  expect((await replaying).staysStopped).toBe(true);
  await resume(tool, false);
  world.clock.advance(15_000);
  await pump(world, running);
  expect(await world.total()).toEqual({ events: 11, total: 55 });
});

test("events that only a snapshot still holds are replayed", async () => {
  const { world } = await afterTen({ triggerInterval: "1h", retention: 0 });
  expect(await world.total()).toBeUndefined();
  const { shards } = await replay(toolOn(world, totals()));
  expect(shards).toMatchObject([{ events: 10, isCleanedUp: true }]);
  expect(await world.total()).toEqual({ events: 10, total: 45 });
});

test("a shard that has logged nothing keeps its start", async () => {
  const world = new World();
  world.send(5);
  await run(world, totals());
  await resetPipeline(toolOn(world, totals()), { start: "latest" });
  world.send(1);
  await replay(toolOn(world, totals()));
  await run(world, totals());
  expect(await world.total()).toEqual({ events: 1, total: 5 });
});

test.each([0, 2])(
  "a loss that was skipped, with %i events after it, stops nothing",
  async (after) => {
    const { world } = await afterTen();
    world.send(5 + after);
    world.hub.expire("0", 14);
    const tool = toolOn(world, totals());
    await skipGaps(tool, await findGaps(tool));
    expect((await replay(tool)).shards).toMatchObject([{ events: 10 + after, lostEvents: 5 }]);
    world.send(1);
    await run(world, totals());
    expect((await world.total()).events).toBe(11 + after);
  },
);

test("a replay repairs damaged snapshots", async () => {
  const { world } = await afterTen();
  for (const name of await world.blobNames((await world.paths()).snapshot("")))
    await damage(world, name);
  await replay(toolOn(world, doubled()));
  expect(await world.total()).toEqual({ events: 10, total: 90 });
});

test.each([
  ["holds only offsets", { log: "offsets" }, () => {}, "logged only offsets"],
  ["is damaged", {}, (world, names) => damage(world, names[1]), "LOG_DAMAGED"],
  [
    "has lost a seal",
    {},
    async (world, names) => {
      const { storedRecordsIn } = await import("../../../src/log/record-codec.js");
      await damage(world, names[1], (bytes) =>
        bytes.subarray(0, [...storedRecordsIn(bytes, "")][0].byteLength),
      );
    },
    "lost records from its end",
  ],
  ["is of another hub", {}, (world) => world.hub.recreate(), "HUB_RECREATED"],
])("nothing changes if the log %s", async (_, options, harm, message) => {
  const { world } = await afterTen(options);
  await harm(world, await world.blobNames((await world.paths()).segment("")));
  const tool = toolOn(world, totals());
  await expect(replay(tool)).rejects.toThrow(message);
  expect(writesBy(tool)).toEqual([]);
});

test("partitions are replayed side by side, in order of time", async () => {
  const world = new World({ partitions: 6 });
  for (let minute = 0; minute < 3; minute++, world.clock.advance(60_000)) {
    for (const partition of world.hub.partitions) world.send(1, { partition, k: partition });
  }
  await run(world, totals());
  const order = [];
  const onBatch = (batch) => batch.isReplay || order.push(batch.throughSequenceNumber);
  await replay(toolOn(world, totals({ maxBatchEvents: 1 })), { onBatch });
  expect(order).toHaveLength(18);
  expect(order.lastIndexOf(0)).toBeLessThan(order.indexOf(2));
});
