import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { range, siteOf } from "./site.js";
import { PARTITIONS, viewsIn, viewsPipeline, windowsIn, windowsOf } from "./windows.js";

const WINDOW_MS = 1000;
const PAGES = 10;
const ROUNDS = 30;

// The windows go by enqueued time, so no event can be late, however slowly this machine sends.
const PIPELINE = viewsPipeline(WINDOW_MS, `{ idleTimeout: "2s" }`);

const OUTAGES = {
  "the app is killed": async (site, app) => {
    expect((await app.kill()).signal).toBe("SIGKILL");
    return () => site.start();
  },
  "the pipeline is stopped": async (site, app) => {
    expect(await site.cli("stop", "pipeline.js")).toMatchObject({ status: 0 });
    return async () => {
      expect(await site.cli("resume", "pipeline.js")).toMatchObject({ status: 0 });
      return app;
    };
  },
};

test.each(Object.keys(OUTAGES))("after a quiet spell %s, and the backlog counts", async (name) => {
  const site = await siteOf(PIPELINE);
  const views = range(PAGES).map((page) => ({ page }));
  const sendRound = () => Promise.all(PARTITIONS.map((id) => site.send("views", id, views)));
  const perRound = PAGES * PARTITIONS.length;

  await sendRound();
  const first = await site.start();
  // Only idleness can close the last of these windows.
  await site.untilRows("the quiet spell", (rows) => viewsIn(rows) >= perRound);

  const endOutage = await OUTAGES[name](site, first);
  for (let round = 0; round < ROUNDS; round++) await Promise.all([sendRound(), sleep(200)]);
  const second = await endOutage();

  await site.untilRows("the backlog", (rows) => viewsIn(rows) >= (ROUNDS + 1) * perRound);
  const sent = await readViews(site.hub("views"), (ROUNDS + 1) * PAGES);
  expect(windowsIn(await site.finalRows(second))).toEqual(windowsOf(sent, WINDOW_MS));
});

/** Each view, with the time that the hub gave it. */
async function readViews(hub, perPartition) {
  const views = [];
  for (const id of PARTITIONS) {
    for (let next = 0; next < perPartition;) {
      const events = await hub.read({
        consumerGroup: "onceflow",
        partition: String(id),
        from: { sequenceNumber: next },
        throughSequenceNumber: perPartition - 1,
        maxEvents: perPartition,
        maxBytes: Infinity,
      });
      next += events.length;
      for (const { body, enqueuedAtMs } of events) {
        views.push({ ...JSON.parse(Buffer.from(body).toString()), atMs: enqueuedAtMs });
      }
    }
  }
  return views;
}
