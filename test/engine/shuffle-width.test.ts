import { count, pipeline, tableSink } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import { pipelineContextOf } from "../../src/engine/pipeline-context.js";
import { resetPipeline } from "../../src/engine/repair/reset.js";
import { checkShuffleHubs } from "../../src/engine/shuffle/width.js";
import { hubFor, hubsNeededBy } from "../../src/local/hub-needs.js";
import { readManifest } from "../../src/log/manifest.js";
import { planOf } from "../../src/pipeline/plan.js";
import { World } from "./world.js";

const counts = (partitions?) =>
  pipeline(
    "app",
    (p) =>
      p
        .eventHub("in")
        .keyBy((e) => e.n)
        .aggregate("counts", { events: count() })
        .to(tableSink("Counts")),
    { shuffle: { partitions } },
  );
const events = Array.from({ length: 40 }, (_, n) => ({ n }));

async function partitionsUsed(world) {
  const hub = world.services.hub("app-shuffle-1");
  const { stages } = await readManifest(world.store, "app");
  return {
    listed: stages.map(({ partitions }) => partitions.length),
    sentTo: hub.partitions.filter((partition) => hub.events(partition).length > 0),
  };
}

test.each([0, 1025, 1.5, "4", null])("shuffle.partitions cannot be %s", (partitions) => {
  expect(() => counts(partitions)).toThrow(/shuffle.partitions: use a whole number from 1 to 1024/);
});

test.each([
  [undefined, ["0", "1", "2", "3"]],
  [2, ["0", "1"]],
])("with shuffle.partitions %s, keys go to partitions %j", async (partitions, sentTo) => {
  const world = new World({ partitions: 4 });
  world.send(40);
  await world.instance(counts(partitions)).receive(0, 39);
  expect(await partitionsUsed(world)).toEqual({ listed: [4, sentTo.length], sentTo });
});

test("a hub with too few partitions is refused by name", async () => {
  const world = new World({ partitions: 2 });
  world.send(1);
  await expect(world.instance(counts(3)).receive(0, 0)).rejects.toThrow(
    /INVALID_SETTING.*is 3, and hub "app-shuffle-1" has only 2. Lower the option/,
  );
  expect(await readManifest(world.store, "app")).toBeUndefined();
  const check = (width) =>
    checkShuffleHubs(pipelineContextOf(planOf(counts(width)), world.services));
  await expect(check(3)).rejects.toThrow("has only 2");
  await check(2);
});

test("the running width is accepted with no new plan; another needs a reset", async () => {
  const world = new World({ partitions: 4 });
  world.send(40);
  await world.instance(counts()).receive(0, 0);
  const before = await readManifest(world.store, "app");
  const old = world.instance(counts(4));
  await old.receive(1, 1);
  const narrow = world.instance(counts(1));
  await expect(narrow.receive(2, 2)).rejects.toThrow(
    /PLAN_CHANGED.*is 1, .* over 4 .*Set it to 4, or run `onceflow reset`/,
  );
  expect(await readManifest(world.store, "app")).toEqual(before);

  await resetPipeline(pipelineContextOf(narrow.plan, narrow.services));
  await narrow.receive(0, 39);
  expect((await partitionsUsed(world)).listed).toEqual([4, 1]);
  await expect(old.receive(2, 2)).rejects.toThrow("STALE_CODE");
});

test.each([
  [1, 8],
  [8, 1],
])("the kit runs %i source partition(s) into %i", async (partitions, width) => {
  const run = testPipeline(counts(width), { partitions });
  await run.deliver(events);
  run.restart(counts());
  await run.deliver(events);
  expect(run.rows().map((row) => row.events)).toEqual(events.map(() => 2));
  run.restart(counts(3));
  await expect(run.deliver(events)).rejects.toThrow(`Set it to ${width}`);
});

test("the local stack gives shuffle hubs their width", () => {
  const triggers = [{ name: "app-shuffle-1", consumerGroups: ["$Default"] }];
  const hubs = hubsNeededBy([planOf(counts(7))], triggers).map((need) => hubFor(need, 4));
  expect(hubs).toMatchObject([
    { name: "in", partitions: 4 },
    { name: "app-shuffle-1", partitions: 7 },
  ]);
});
