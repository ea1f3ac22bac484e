import { count, pipeline, tableSink } from "onceflow";
import { expect, test } from "vitest";
import { findState, summarizeState } from "../../../src/cli/operate/inspect/state.js";
import { replayPipeline } from "../../../src/engine/repair/replay.js";
import { deployedManifest, loadShard, shardsIn } from "../../../src/engine/repair/shards.js";
import { verify } from "../../../src/engine/repair/verify.js";
import { isTombstone } from "../../../src/index.js";
import { all, pump, put, run, toolOn, World } from "./world.js";

const cities = (cityOf = (user) => user.city, name = "cities", options = {}) =>
  pipeline(
    "app",
    (p) =>
      p
        .eventHub("in")
        .keyBy((user) => user.id)
        .latest("users", { isDelete: (user) => !user.city })
        .keyBy(cityOf)
        .aggregate(name, { users: count() })
        .to(tableSink("Cities")),
    options,
  );

/** Nobody is left in Rome. */
async function filled() {
  const world = new World({ partitions: 2 });
  const app = await run(world, cities(), { limits: { rollRecords: 2 } });
  for (const [id, city] of [[1, "Rome"], [2, "Oslo"], [3, "Bern"], [1, "Oslo"], [4, "Bern"], [3]]) {
    world.clock.advance(10);
    put(world, [{ id, city }]);
    await pump(world, app);
  }
  return world;
}

async function usersByCity(world) {
  const rows = await all(world.services.table("Cities").query());
  const live = rows.filter(({ cells }) => !isTombstone(cells));
  return Object.fromEntries(live.map(({ rowKey, cells }) => [rowKey, cells.users]));
}

test("the summary lists the ledgers, and so accounts for the state's size", async () => {
  const tool = toolOn(await filled(), cities());
  const summary = await summarizeState(tool);
  expect(summary.map(({ step, stage, entries }) => [step, stage, entries])).toEqual([
    ["cities", "shuffle-2", 2],
    ["users", "shuffle-1", 4],
    ["$ledger/0/cities", "shuffle-1", 3],
    ["$ledger/0/table:Cities", "shuffle-2", 2],
  ]);
  let bytes = 0;
  for (const shard of shardsIn(tool, await deployedManifest(tool))) {
    for (const [name, data] of (await loadShard(tool, shard)).state.steps) {
      if (name !== "$input" && name !== "$shuffle") bytes += data.bytes;
    }
  }
  expect(summary.reduce((sum, step) => sum + step.bytes, 0)).toBe(bytes);
  await expect(findState(tool, { step: "$ledger/0/cities", limit: 1 })).rejects.toThrow(
    'Look in "users"',
  );
});

test("a ledger is listed under its consumer's new name before the shard is upgraded", async () => {
  const world = await filled();
  const next = cities(undefined, "towns", { renamed: { cities: "towns" } });
  await world.instance(next).runtime.shardsOf("in");
  expect(await summarizeState(toolOn(world, next))).toContainEqual(
    expect.objectContaining({ step: "$ledger/0/towns", entries: 3 }),
  );
});

test("verify passes, and after a replay rows are still taken back", async () => {
  const world = await filled();
  const before = await verify(toolOn(world, cities()));
  expect(before.problems).toEqual([]);
  expect(before.checked.snapshots).toBeGreaterThan(6);
  expect(await usersByCity(world)).toEqual({ Bern: 1, Oslo: 2 });

  const next = () => cities((user) => (user.id === 2 ? "Bern" : user.city));
  const { plan, services } = toolOn(world, next());
  await replayPipeline(plan, services);
  await run(world, next());
  expect(await usersByCity(world)).toEqual({ Bern: 2, Oslo: 1 });
  put(world, [{ id: 1 }]);
  await run(world, next());
  expect(await usersByCity(world)).toEqual({ Bern: 2 });
  expect((await verify(toolOn(world, next()))).problems).toEqual([]);
});
