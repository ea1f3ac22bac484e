import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { range, siteOf } from "./site.js";

const PARTITIONS = 2;
const ROWS = 15_000;
const DENSITY = 5;
const START_MS = Date.UTC(2024, 0, 1);
const SPAN_MS = 8 * 3_600_000;

/** While the app's folder has a file named "down", the stage of the views gets nowhere. */
const pipelineWith = (fetchConsumerGroup) => `
  import { existsSync } from "node:fs";
  import { blobSink, pipeline } from "onceflow";
  const fetchConsumerGroup = ${JSON.stringify(fetchConsumerGroup)};
  export default pipeline("clicked", (p) => {
    const read = (hub) => p.eventHub(hub, { eventTime: (event) => event.atMs, fetchConsumerGroup });
    const views = read("views").mapAsync((view) => {
      if (view.id < ${PARTITIONS} && existsSync("down")) throw new Error("The service is down.");
      return view;
    });
    read("clicks")
      .keyBy((click) => click.id)
      .join("clicked", views.keyBy((view) => view.id), { within: "1s" })
      .map(({ left, right }) => ({ click: left.id, view: right.id }))
      .to(blobSink("rows"));
  }, { tickInterval: "1s", maxStateBytes: 2 * 1024 * 1024, shuffle: { fetchConsumerGroup } });`;

/** Both hubs hold the same eight hours. Read at the same pace, the clicks run far ahead. */
async function siteWithBacklog(fetchConsumerGroup, files = {}) {
  const site = await siteOf(pipelineWith(fetchConsumerGroup), { partitions: PARTITIONS, files });
  const stepMs = SPAN_MS / (ROWS * DENSITY);
  const views = range(ROWS * DENSITY).map((id) => ({ id, atMs: START_MS + id * stepMs }));
  const clicks = views
    .filter(({ id }) => id % DENSITY === 0)
    .map(({ id, atMs }) => ({ id, atMs: atMs + 500, referrer: "r".repeat(400) }));
  for (const [hub, events] of Object.entries({ views, clicks })) {
    for (const partition of range(PARTITIONS)) {
      const share = events.filter((_, index) => index % PARTITIONS === partition);
      await site.send(hub, partition, share);
    }
  }
  return site;
}

async function expectEveryRow(site, app) {
  await site.untilRows("every row", (rows) => rows.length >= ROWS);
  const rows = (await site.finalRows(app)).toSorted((a, b) => a.click - b.click);
  expect(rows).toEqual(range(ROWS).map((n) => ({ click: n * DENSITY, view: n * DENSITY })));
}

test.each([
  ["that can be fetched from", "onceflow"],
  ["with no second consumer group", false],
])("a join in 2 MiB of state gets through the backlog of hubs %s", async (_, group) => {
  const site = await siteWithBacklog(group);
  await expectEveryRow(site, await site.start());
});

test("`status` names a held source and the one that it waits for, until that catches up", async () => {
  const site = await siteWithBacklog("onceflow", { down: "" });
  const app = await site.start();
  const readHeld = async () => {
    const { partitions } = JSON.parse((await site.cli("status", "pipeline.js", "--json")).stdout);
    return partitions.filter(({ held }) => held);
  };

  const held = await site.until("both partitions of the clicks to be held", async () => {
    const found = await readHeld();
    return found.length >= PARTITIONS && found;
  });
  expect(held).toMatchObject(
    range(PARTITIONS).map((partition) => ({
      stage: "clicks",
      partition: String(partition),
      held: { waitsFor: expect.stringMatching(/^views\/[01]$/), sinceMs: expect.any(Number) },
    })),
  );
  for (const { backlog } of held) expect(backlog).toBeGreaterThan(0);
  expect((await site.cli("status", "pipeline.js")).stdout).toMatch(/clicks\/0.*views\/[01]/);

  rmSync(join(site.directory, "down"));
  await expectEveryRow(site, app);
  expect(await readHeld()).toEqual([]);
});
