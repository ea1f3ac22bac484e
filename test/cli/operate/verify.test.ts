import { count, foreachBatch, pipeline } from "onceflow";
import { expect, test } from "vitest";
import { cleanUpOldGenerations } from "../../../src/engine/deploy/old-generations.js";
import { replayPipeline } from "../../../src/engine/repair/replay.js";
import { verify } from "../../../src/engine/repair/verify.js";
import { resetPipeline, retireGeneration } from "../../../src/engine/repair/reset.js";
import { PackedBucket } from "../../../src/log/packed-bucket.js";
import { storedRecordsIn } from "../../../src/log/record-codec.js";
import { decodeSnapshot, encodeSnapshot } from "../../../src/log/snapshot.js";
import { damage, put, toolOn, totals, World, writesBy } from "./world.js";

/** Several segments, with spills and a dead letter. */
async function stored(options = {}) {
  const world = new World();
  const app = world.instance(totals(options), { limits: { rollRecords: 3, maxAppendBytes: 8000 } });
  let next = 0;
  const more = async (batches) => {
    for (; batches > 0; batches--, next++) {
      put(world, [next === 4 ? "not json" : { n: next, pad: "x".repeat(next % 2 ? 9000 : 0) }]);
      await app.receive(next, next);
    }
  };
  await more(14);
  const paths = await world.paths();
  const tool = toolOn(world, totals(options));
  const problems = async () => (await verify(tool)).problems.map(({ message }) => message);
  return { world, paths, more, tool, problems, segments: await world.blobNames(paths.segment("")) };
}

const OURS = /manifest$|\/\d{13}\//;

test("an intact pipeline has every blob read, and none written", async () => {
  const { tool } = await stored();
  const { checked, problems, notes } = await verify(tool);
  expect({ problems, notes }).toEqual({ problems: [], notes: [] });
  expect(checked).toEqual({
    shards: 1,
    segments: 5,
    records: 18,
    snapshots: 5,
    spills: 7,
    deadLetters: 1,
  });
  expect(writesBy(tool)).toEqual([]);
});

test("a flipped bit in any blob, or its loss, is one problem that names the blob", async () => {
  const names = (await (await stored()).world.blobNames()).filter(
    (name) => OURS.test(name) && !name.endsWith("/claim"),
  );
  expect(names).toHaveLength(20);
  for (const name of names) {
    const flipped = await stored();
    await damage(flipped.world, name);
    expect(await flipped.problems()).toEqual([expect.stringContaining(name)]);
    if (/manifest|dead-letters/.test(name)) continue;
    const lost = await stored();
    await lost.world.store.delete(name);
    expect(await lost.problems()).toEqual([expect.stringContaining(name)]);
  }
});

test.each([
  ["damaged", damage],
  ["lost", (world, name) => world.store.delete(name)],
])("a claim that is %s hinders neither verify, the app, a replay nor a reset", async (_, harm) => {
  const { world, paths, problems, tool } = await stored();
  await harm(world, paths.claim);
  expect(await problems()).toEqual([]);
  put(world, [{ n: 0 }]);
  await world.instance(totals()).receive(14, 14);
  await harm(world, paths.claim);
  await replayPipeline(tool.plan, tool.services);
  expect(await world.total()).toEqual({ events: 14, total: 87 });
  await resetPipeline(tool);
  expect(await problems()).toEqual([]);
});

test("an old generation's claim is deleted with the rest of it", async () => {
  const { world, paths, tool } = await stored();
  expect(await world.blobNames(paths.prefix)).toContain(paths.claim);
  const { generation } = await resetPipeline(tool);
  world.clock.advance(8 * 86_400_000);
  await cleanUpOldGenerations(tool, generation);
  expect(await world.blobNames(paths.prefix)).toEqual([]);
});

test("all damage is reported at once, even with the manifest among it", async () => {
  const { world, problems, segments, paths } = await stored();
  const names = [
    ...["app/manifest", paths.checkpoint, segments[0], segments[2]],
    (await world.blobNames(paths.snapshot("")))[1],
    (await world.blobNames(paths.spill(""))).at(-1),
    ...(await world.blobNames("app/dead-letters/")),
  ];
  for (const name of names) await damage(world, name);
  expect((await problems()).map((message) => message.split(" ")[1]).sort()).toEqual(names.sort());
});

test("a snapshot with a good checksum and the wrong state is found", async () => {
  const { world, paths, problems } = await stored();
  const path = (await world.blobNames(paths.snapshot("")))[2];
  const name = path.split("/").at(-1);
  await damage(world, path, (bytes) => {
    const state = decodeSnapshot(name, bytes, path);
    state.steps.get("totals").buckets.get("").set("b", "1");
    return encodeSnapshot(name, state);
  });
  expect(await problems()).toEqual([expect.stringContaining(`${path} differs from what the log`)]);
});

test("state large enough to be packed recovers whole, and one wrong cell in it is found", async () => {
  const world = new World();
  const latest = new Map();
  const sink = foreachBatch((rows) => rows.forEach(({ value }) => latest.set(value.key, value.n)));
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .keyBy((key) => key, { partitioned: true })
      .aggregate("totals", { n: count() })
      .to(sink),
  );
  const keys = Array.from({ length: 31_000 }, (_, index) =>
    index % 100 ? `k${index}` : `鍵${index}`,
  );
  for (let pass = 0; pass < 3; pass++) {
    put(world, [
      keys.slice(0, 10_000),
      keys.slice(10_000, 20_000),
      keys.slice(20_000, 30_000),
      keys.slice(30_000),
    ]);
    await world
      .instance(app, { limits: { rollRecords: 1, rollBytes: 1 } })
      .receive(4 * pass, 4 * pass + 3);
  }
  expect([latest.size, new Set(latest.values())]).toEqual([keys.length, new Set([3])]);
  expect((await verify(toolOn(world, app))).problems).toEqual([]);

  const path = (await world.blobNames((await world.paths()).snapshot(""))).at(-1);
  const name = path.split("/").at(-1);
  await damage(world, path, (bytes) => {
    const state = decodeSnapshot(name, bytes, path);
    const bucket = state.steps.get("totals").buckets.get("");
    expect(bucket).toBeInstanceOf(PackedBucket);
    bucket.set("k1", "[0,[7]]");
    return encodeSnapshot(name, state);
  });
  const { problems } = await verify(toolOn(world, app));
  expect(problems[0].message).toContain(`${path} differs from what the log`);
});

test.each([
  ["its seal", (records) => records.slice(0, -1), "has lost records from its end"],
  ["a record in the middle", (records) => records.toSpliced(1, 1), "is out of order"],
  ["everything", () => [], "has lost records from its end"],
])("a segment that has lost %s is found", async (_, change, message) => {
  const { world, segments, problems } = await stored();
  await damage(world, segments[1], (bytes) => {
    let at = 0;
    const records = [...storedRecordsIn(bytes, "")].map((r) =>
      bytes.subarray(at, (at += r.byteLength)),
    );
    return Buffer.concat(change(records));
  });
  expect(await problems()).toEqual([expect.stringContaining(`${segments[1]} ${message}`)]);
});

test("a deleted dead letter is only a note, and a reset that was cut short is a problem", async () => {
  const { world, tool } = await stored();
  const [path] = await world.blobNames("app/dead-letters/");
  await world.store.delete(path);
  await retireGeneration(tool, false);
  expect(await verify(tool)).toMatchObject({
    notes: [`${path} has been deleted.`],
    problems: [{ code: "RESET_UNFINISHED" }],
  });
});

test("what clean-up may leave when it is cut short is no damage", async () => {
  const old = async ({ world }) =>
    (await world.blobNames()).filter((name) => /\/0{11}[0-3]-/.test(name));
  for (const name of await old(await stored())) {
    const { world, problems } = await stored();
    world.clock.advance(8 * 86_400_000);
    await world.store.delete(name);
    expect(await problems(), name).toEqual([]);
  }
});

test("nor is what a writer leaves when its roll or append loses the race", async () => {
  const { world, paths, problems } = await stored();
  await world.store.create(paths.snapshot("000000000002-dead"), Buffer.from("unused"));
  await world.store.createAppendable(paths.segment("000000000002-dead"));
  await world.store.create(paths.snapshot("000000000005-dead"), Buffer.from("unused"));
  await world.store.create(paths.spill("000000000004-dead"), Buffer.from("unused"));
  expect(await problems()).toEqual([]);
});

test.each([
  ["appends and rolls", {}, ({ more }) => more(4)],
  ["cleans up at once", { retention: 0 }, ({ more }) => more(4)],
  [
    "cleans up last week's log",
    {},
    ({ world, more }) => (world.clock.advance(8 * 86_400_000), more(4)),
  ],
  ["is reset", {}, ({ world }) => resetPipeline(toolOn(world, totals()))],
])("no alarm is raised if, before any one read, the pipeline %s", async (_, options, act) => {
  for (let before = 0, hasActed = true; hasActed; before++) {
    const setting = await stored(options);
    let reads = 0;
    hasActed = false;
    const disturb = async (call) => {
      if (reads++ === before) await ((hasActed = true), act(setting));
      return call();
    };
    setting.tool.tool.intercept(/^blob.read /, disturb, Infinity);
    expect(await setting.problems(), `before read ${before}`).toEqual([]);
  }
});
