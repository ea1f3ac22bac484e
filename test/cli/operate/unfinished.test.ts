// The commands that read a log, on batches that reached their bounds.
import { count, pipeline, tableSink } from "onceflow";
import { expect, test } from "vitest";
import { listBatches, showBatch } from "../../../src/cli/operate/inspect/batches.js";
import { replayPipeline } from "../../../src/engine/repair/replay.js";
import { verify } from "../../../src/engine/repair/verify.js";
import { pump, run, toolOn, World } from "./world.js";

const EVENTS = 40;
const ROLLING = { limits: { rollRecords: 2 } };

/** Each event swells to 10 KB, before a shuffle or after it, and a batch may come to 100 KB. */
function swelling(where, options) {
  const swell = (e) => [{ ...e, pad: String(e.n).padEnd(10_000) }];
  return pipeline(
    "app",
    (p) => {
      const events = p.eventHub("in");
      const passed = where === "source" ? events : events.keyBy((e) => e.n).dedupe("d", WITHIN);
      passed
        .flatMap(swell)
        .map(({ n }) => n)
        .keyBy(() => "a", { partitioned: where === "source" })
        .aggregate("totals", { events: count() })
        .to(tableSink("Totals"));
    },
    { maxStepBytes: 100_000, ...options },
  );
}
const WITHIN = { within: "1h" };

async function shownBy(tool, shard) {
  const batches = await listBatches(tool, { shard, limit: 100 });
  const shown = await Promise.all(batches.map(({ batch }) => showBatch(tool, batch)));
  return batches.map((batch, i) => ({
    ...batch,
    records: shown[i].details.records,
    shown: shown[i].events.map(({ sequenceNumber }) => sequenceNumber),
  }));
}

test("batches that leave waiting events each show their own, and verify and replay whole", async () => {
  const world = new World();
  const app = swelling("source", { triggerInterval: "1m" });
  world.send(EVENTS);
  const instance = await run(world, app, ROLLING);
  await instance.tickAfter(60_000);
  const tool = toolOn(world, app);

  const batches = await shownBy(tool, "in");
  expect(batches.length).toBeGreaterThan(3);
  expect(batches.flatMap(({ shown }) => shown)).toEqual([...Array(EVENTS).keys()]);
  for (const batch of batches) {
    expect(batch).toMatchObject({
      fromSequenceNumber: batch.shown[0],
      throughSequenceNumber: batch.shown.at(-1),
      events: batch.shown.length,
      isUnfinished: batch !== batches.at(-1),
      endsWithin: undefined,
    });
  }
  expect((await verify(tool)).problems).toEqual([]);
  expect((await replayPipeline(tool.plan, tool.services)).shards[0].events).toBe(EVENTS);
  expect((await world.total()).events).toBe(EVENTS);
});

test.each(["events", "offsets"])(
  "so do batches that end within a chunk, in a log of %s",
  async (log) => {
    const world = new World();
    const app = swelling("shuffle", { log });
    world.send(EVENTS);
    await pump(world, await run(world, app, ROLLING));
    const tool = toolOn(world, app);

    const batches = (await shownBy(tool, "shuffle-1")).filter(({ records }) => records > 0);
    expect(batches.length).toBeGreaterThan(3);
    expect(batches.reduce((sum, { records }) => sum + records, 0)).toBe(EVENTS);
    expect(batches.pop()).toMatchObject({
      throughSequenceNumber: 0,
      endsWithin: undefined,
      shown: [0],
    });
    for (const batch of batches) {
      expect(batch).toMatchObject({ throughSequenceNumber: -1, endsWithin: 0, shown: [0] });
    }
    expect((await verify(tool)).problems).toEqual([]);
    expect((await world.total()).events).toBe(EVENTS);
  },
);
