import { count, pipeline, sum, tableSink } from "onceflow";
import { describe, expect, test } from "vitest";
import { previewReset, startFrom } from "../../../src/engine/repair/reset-preview.js";
import { MemoryBlobStore } from "../../../src/testing/memory-blob-store.js";
import { findGaps, skipGaps } from "../../../src/engine/repair/skip.js";
import { resume, stop } from "../../../src/engine/repair/stop.js";
import { cleanUpOldGenerations } from "../../../src/engine/deploy/old-generations.js";
import { resetPipeline } from "../../../src/engine/repair/reset.js";
import { START_MS } from "../../engine/world.js";
import { damage, pump, run, toolOn, totals, World, writesBy } from "./world.js";

describe("skip", () => {
  async function withGap(app = totals()) {
    const world = new World();
    world.send(3);
    const instance = await run(world, app);
    world.send(7);
    world.hub.expire("0", 5);
    await expect(instance.receive(6, 9)).rejects.toThrow("SEQUENCE_GAP");
    return { world, instance, tool: toolOn(world, app) };
  }

  test("finds the lost range by reading, and keeps the state", async () => {
    const { world, instance, tool } = await withGap();
    const gaps = await findGaps(tool);
    expect(gaps).toMatchObject([{ partition: "0", lost: { from: 3, through: 5 } }]);
    expect(writesBy(tool)).toEqual([]);
    await skipGaps(tool, gaps);
    await instance.receive(6, 9);
    expect(await world.total()).toEqual({ events: 7, total: 33 });
    expect((await world.deadLetters()).map(({ code }) => code)).toEqual(["DATA_LOSS"]);
    expect(await findGaps(tool)).toEqual([]);
  });

  test("gets ahead of a hub that keeps expiring, and says what was really lost", async () => {
    const { world, instance, tool } = await withGap();
    const gaps = await findGaps(tool);
    world.hub.expire("0", 6);
    expect((await skipGaps(tool, gaps)).lost).toEqual([{ shard: "in/0", from: 3, through: 6 }]);
    world.hub.expire("0", 8);
    await instance.receive(9, 9);
    expect((await world.total()).events).toBe(6);
  });

  test("works with no fetch group, and says that it has no lead", async () => {
    const { world, instance, tool } = await withGap(totals({}, { fetchConsumerGroup: false }));
    expect((await skipGaps(tool, await findGaps(tool))).withoutLead).toEqual(["in/0"]);
    await instance.receive(6, 9);
    expect((await world.total()).events).toBe(7);
  });

  test("events that expired before a new pipeline read any are no gap", async () => {
    const world = new World();
    world.send(5);
    await world.instance(totals()).runtime.shardsOf("in");
    world.hub.expire("0", 3);
    expect(await findGaps(toolOn(world, totals()))).toEqual([]);
  });

  test.each([{}, { triggerInterval: "1m" }])("gets past SHUFFLE_GAP with %j", async (options) => {
    const world = new World();
    const app = pipeline(
      "app",
      (p) =>
        p
          .eventHub("in")
          .keyBy(() => "a")
          .aggregate("totals", { events: count(), total: sum((e) => e.n) })
          .to(tableSink("Totals")),
      options,
    );
    const instance = await run(world, app);
    const tool = toolOn(world, app);
    for (let n = 0; n < 3; n++) {
      // The hub acknowledges the second chunk, and does not keep it.
      if (n === 1) instance.intercept(/^hub.send/, async () => {});
      world.clock.advance(60_000);
      world.send(1);
      await instance.receive(n, n);
      if (n === 0) expect(await findGaps(tool)).toEqual([]);
    }
    await expect(pump(world, instance)).rejects.toThrow("SHUFFLE_GAP");
    const gaps = await findGaps(tool);
    expect(gaps).toMatchObject([
      { stage: "shuffle-1", missingChunks: [expect.stringContaining("2–2")] },
    ]);
    await skipGaps(tool, gaps);
    await pump(world, instance);
    expect(await world.total()).toEqual({ events: 2, total: 2 });
  });
});

describe("reset", () => {
  /** Ten events on each of two partitions, a minute apart. The first two of each have expired. */
  async function afterTenMinutes() {
    const world = new World({ partitions: 2 });
    for (let minute = 0; minute < 10; minute++, world.clock.advance(60_000)) {
      for (const partition of ["0", "1"]) world.send(1, { partition, k: partition });
    }
    const instance = await run(world, totals());
    for (const partition of ["0", "1"]) world.hub.expire(partition, 1);
    return { world, instance, tool: toolOn(world, totals()) };
  }

  test.each([
    [[], [2, 2]],
    [[{ start: "latest" }], [10, 10]],
    [[{ start: { enqueuedAtMs: START_MS + 4.5 * 60_000 } }], [5, 5]],
    [[{ start: { sequenceNumber: 7 } }], [7, 7]],
    [
      [{ start: { sequenceNumber: 99 } }, { selector: "in/0", start: { sequenceNumber: 0 } }],
      [2, 10],
    ],
    [
      [
        { selector: "in/1", start: { sequenceNumber: 4 } },
        { selector: "in", start: "latest" },
      ],
      [10, 4],
    ],
  ])("to %j starts where its preview says", async (targets, next) => {
    const { world, instance, tool } = await afterTenMinutes();
    const { shards } = await previewReset(tool, targets, new MemoryBlobStore(tool.services.clock));
    expect(shards.map((s) => [s.nextBefore, s.next, s.backlog])).toEqual(
      next.map((n) => [10, n, 10 - n]),
    );
    expect(writesBy(tool)).toEqual([]);
    await resetPipeline(tool, { start: startFrom(targets) });
    for (const partition of ["0", "1"]) world.send(1, { partition, k: partition });
    await pump(world, instance);
    const counts = [(await world.total("0")).events, (await world.total("1")).events];
    expect(counts).toEqual(next.map((n) => 11 - n));
  });

  test("a target that names no source shard is refused", async () => {
    const { tool } = await afterTenMinutes();
    const preview = previewReset(
      tool,
      [{ selector: "in/2", start: "latest" }],
      new MemoryBlobStore(tool.services.clock),
    );
    await expect(preview).rejects.toThrow('no shard "in/2". It has in/0 to in/1.');
  });

  test("needs force if a last batch cannot be delivered", async () => {
    const { world, tool } = await afterTenMinutes();
    tool.tool.fail(/^table\./);
    await expect(resetPipeline(tool)).rejects.toThrow(/RESET_UNFINISHED.*service is down.*--force/);
    await resetPipeline(tool, { force: true });
    await run(world, totals());
    expect((await world.total("0")).events).toBe(8);
  });

  test.each([/manifest$/, /0\/checkpoint$/, /0\/log\//])(
    "repairs damage to %s",
    async (pattern) => {
      const { world, tool } = await afterTenMinutes();
      await damage(
        world,
        (await world.blobNames()).find((name) => pattern.test(name)),
      );
      await expect(run(world, totals())).rejects.toThrow("LOG_DAMAGED");
      expect(
        (await previewReset(tool, [], new MemoryBlobStore(tool.services.clock))).shards,
      ).toHaveLength(2);
      await resetPipeline(tool);
      await run(world, totals());
      expect((await world.total("0")).events).toBe(8);
    },
  );

  test("repairs a hub that was created again", async () => {
    const { world, instance, tool } = await afterTenMinutes();
    world.hub.recreate();
    world.send(1, { k: "0" });
    await expect(pump(world, instance)).rejects.toThrow("HUB_RECREATED");
    await expect(findGaps(tool)).rejects.toThrow("HUB_RECREATED");
    await resetPipeline(tool);
    await pump(world, instance);
    expect((await world.total("0")).events).toBe(1);
  });

  test("clean-up takes the old generation, and not what a sink put beside it", async () => {
    const { world, tool } = await afterTenMinutes();
    const { prefix } = await world.paths();
    await world.store.create("app/0/rows.jsonl", Buffer.from("{}"));
    const { generation } = await resetPipeline(tool);
    world.clock.advance(8 * 86_400_000);
    await cleanUpOldGenerations(tool, generation);
    expect(await world.blobNames(prefix)).toEqual([]);
    expect(await world.blobNames("app/0/")).toHaveLength(1);
    expect(await world.blobNames(`app/${generation}/`)).toHaveLength(6);
  });
});

describe("stop", () => {
  test("returns only once a process that has just looked for the marker has looked again", async () => {
    const world = new World();
    world.send(1);
    const instance = await run(world, totals());
    await instance.tickAfter();
    await instance.tickAfter(20_000);
    world.send(1);
    await instance.receive(1, 1);
    await instance.runtime.tick();
    const tool = toolOn(world, totals());
    const sleep = world.clock.sleep.bind(world.clock);
    world.clock.sleep = (ms) => sleep(ms).then(() => instance.runtime.tick());
    expect(await stop(tool, 60_000)).toEqual({ isAtRest: true, busyShards: [] });

    world.send(1);
    await expect(instance.receive(2, 2)).rejects.toThrow("STOPPED");
    expect([await resume(tool, false), await resume(tool, false)]).toEqual([true, false]);
    world.clock.advance(15_000);
    await instance.receive(2, 2);
    expect((await world.total()).events).toBe(3);
  });

  test("names a shard whose last batch is not delivered", async () => {
    const world = new World({ partitions: 2 });
    const instance = world.instance(totals());
    instance.fail(/^table\./);
    world.send(1, { partition: "1" });
    await expect(instance.receive(0, 0, "1")).rejects.toThrow("SINK_FAILED");
    expect(await stop(toolOn(world, totals()), 60_000)).toEqual({
      isAtRest: false,
      busyShards: ["in/1"],
    });
  });

  test("writes nothing to an account that lacks the pipeline", async () => {
    const tool = toolOn(new World(), totals());
    await expect(stop(tool, 0)).rejects.toThrow("has stored nothing");
    await expect(resume(tool, false)).rejects.toThrow("has stored nothing");
    await expect(resetPipeline(tool)).rejects.toThrow("has stored nothing");
    expect(writesBy(tool)).toEqual([]);
  });
});
