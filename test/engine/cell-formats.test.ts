import { foreachBatch, pipeline } from "onceflow";
import { expect, test } from "vitest";
import { findState } from "../../src/cli/operate/inspect/state.js";
import { readFrame } from "../../src/log/frame.js";
import { readManifest } from "../../src/log/manifest.js";
import { ShardLog } from "../../src/log/shard-log.js";
import { planOf } from "../../src/pipeline/plan.js";
import { START_MS, World } from "./world.js";

/** A fold, which can be given a later cell format in which every conversion adds 1000. */
function folded({ format, name = "total", step, options } = {}) {
  const rows = [];
  const app = pipeline(
    "app",
    (p) =>
      p
        .eventHub("in", { eventTime: (e) => START_MS - 10_000 + e.n })
        .keyBy(() => "a", { partitioned: true })
        .fold(name, 0, (total, e) => total + e.n, step)
        .to(foreachBatch((batch) => rows.push(...batch.map(({ value }) => value.value)))),
    options,
  );
  const { definition } = planOf(app).nodes.find((node) => node.kind === "stateful");
  const convert = ([bucket, key, [timeMs, [total]]], from) => [
    [bucket, key, [timeMs, [total + 1000 * (format - from)]]],
  ];
  if (format) definition.cellFormat = { version: format, convert };
  return { app, rows };
}

/** A shard whose total of 6 is in format 1, with more events waiting. */
async function released() {
  const world = new World();
  world.send(6);
  await world.instance(folded().app).receive(0, 3);
  return world;
}

const load = async (world) => ShardLog.load(world.store, await world.paths(), {});

test("cells are converted once, and the step keeps its watermark", async () => {
  const world = await released();
  const { watermarkMs } = (await load(world)).state.steps.get("total");
  const { app, rows } = folded({ format: 2 });
  await world.instance(app).receive(4, 4);
  await world.instance(app).receive(5, 5);
  expect(rows.at(-1)).toBe(1015);
  const upgrades = (await world.records()).filter(({ kind }) => kind === "upgrade");
  expect(upgrades).toHaveLength(1);
  expect(watermarkMs).toBeGreaterThan(0);
  for (const changes of upgrades[0].upgrade.changes) expect(changes.watermarkMs).toBe(watermarkMs);
});

test("a step that is also renamed and migrated is converted first", async () => {
  const world = await released();
  const { app, rows } = folded({
    format: 2,
    name: "doubled",
    step: { version: 2, migrate: (total) => 2 * total },
    options: { renamed: { total: "doubled" } },
  });
  await world.instance(app).receive(4, 4);
  expect(rows.at(-1)).toBe(2 * 1006 + 4);
});

test("a tool with the same user code counts as the deployed plan", async () => {
  const world = await released();
  const { app, rows } = folded({ format: 2 });
  await world.instance(app, { isTool: true }).receive(4, 4);
  expect(rows.at(-1)).toBe(1010);
});

test("a third format follows the second, and then the second is refused", async () => {
  const world = await released();
  await world.instance(folded({ format: 2 }).app).receive(4, 4);
  const { app, rows } = folded({ format: 3 });
  await world.instance(app).receive(5, 5);
  expect(rows.at(-1)).toBe(2015);
  await expect(world.instance(folded({ format: 2 }).app).receive(5, 5)).rejects.toThrow(
    /FORMAT_TOO_NEW.*"total" has format 3/,
  );
});

test("the manifest, the upgrade and later snapshots are in a version that stops older code", async () => {
  const world = await released();
  await world.instance(folded({ format: 2 }).app, { limits: { rollRecords: 1 } }).receive(4, 4);
  const newer = new Set();
  for (const name of await world.blobNames()) {
    const { bytes } = await world.store.read(name);
    for (let at = 0; at < bytes.length; at = readFrame(bytes, at, name).endByte) {
      const { kind, version } = readFrame(bytes, at, name);
      if (version === 3) newer.add(kind);
    }
  }
  expect([...newer].sort()).toEqual(["body", "claim", "manifest", "snapshot"]);
  expect((await readManifest(world.store, "app")).features).toEqual(["indexes in state"]);
});

test("state shows a shard that is not converted yet, and writes nothing", async () => {
  const world = await released();
  const before = await world.records();
  const context = { plan: planOf(folded({ format: 2 }).app), store: world.store, limits: {} };
  const { rows } = await findState(context, { step: "total", limit: 10 });
  expect(rows).toMatchObject([{ row: { key: "a", value: 1006 } }]);
  expect(await world.records()).toEqual(before);
});
