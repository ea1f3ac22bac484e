import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { range, siteOf } from "./site.js";
import { PARTITIONS, viewsIn, viewsPipeline, windowsIn, windowsOf } from "./windows.js";

const WINDOW_MS = 10_000;
const START_MS = Date.UTC(2024, 0, 1);
const HOUR_MS = 3_600_000;

// A partition that stayed silent for `idleTimeout` after the first one woke would be late by right.
// So it is many times as long as the burst takes.
const PIPELINE = viewsPipeline(WINDOW_MS, `{ eventTime: (view) => view.atMs, idleTimeout: "20s" }`);

test("an idle app gets an ordered hour on each partition in turn, and none of it is late", async () => {
  const site = await siteOf(PIPELINE);
  const opening = { page: 0, atMs: START_MS - 24 * HOUR_MS };
  const hour = range(3600).map((second) => ({ page: second % 7, atMs: START_MS + second * 1000 }));

  for (const id of PARTITIONS) await site.send("views", id, [opening]);
  const app = await site.start();
  // Only idleness can close this window.
  await site.untilRows("the quiet spell", (rows) => rows.length > 0);

  await Promise.all(
    PARTITIONS.map((id) => sleep(id * 300).then(() => site.send("views", id, hour))),
  );

  const sent = PARTITIONS.flatMap(() => [opening, ...hour]);
  await site.untilRows("the hour", (rows) => viewsIn(rows) >= sent.length);
  expect(windowsIn(await site.finalRows(app))).toEqual(windowsOf(sent, WINDOW_MS));
});
