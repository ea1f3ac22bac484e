import { count, foreachBatch, hopping, pipeline, session, tumbling } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { readManifest } from "../../src/log/manifest.js";
import { Rig } from "../operators/rig.js";
import { at, NOON } from "../support/stories.js";
import { World } from "./world.js";

const times = (length, make) => Array.from({ length }, (_, index) => make(index));

/** Runs the steps to the end of their input, and gives each batch of rows that the sink got. */
async function batchesOf(steps, events, options, { crashAt, ...kit } = {}) {
  const batches = new Map();
  const sink = foreachBatch((rows, { stage, batchId }) => {
    batches.set(
      `${stage} ${batchId}`,
      rows.map(({ value }) => value),
    );
  });
  const source = { eventTime: (e) => at(e.t ?? 0), maxEarly: "1d" };
  const app = pipeline("app", (p) => steps(p.eventHub("in", source)).to(sink), options);
  const run = testPipeline(app, { now: NOON, ...kit });
  if (crashAt) run.crashOnce(crashAt, { skip: 3 });
  await run.deliver(events);
  await run.finish();
  expect(run.deadLetters()).toEqual([]);
  expect(run.crashes).toBe(crashAt ? 1 : 0);
  return [...batches.values()];
}

const alarms = {
  onEvent: (e, { setTimer }) => setTimer("alarm", at((e.t ?? 0) + 30)),
  onTimer: ({ name, time }, { key, setTimer }) => (
    name === "alarm" && setTimer("again", +time + 15_000),
    [{ key, name }]
  ),
};
const keysThenOneLater = [...times(302, (k) => ({ k })), { k: 0, t: 100 }, { k: 1, t: 101 }];

const JOBS = (partitioned) => {
  const byKey = (events) => events.keyBy((e) => e.k, { partitioned });
  const minutes = (keyed, name = "minutes") =>
    keyed.window(tumbling("1m")).aggregate(name, { n: count() });
  return {
    "a fan-out": [
      (events) =>
        byKey(events.flatMap((e) => times(10, (copy) => ({ k: `${e.k}.${copy}` })))).dedupe(
          "once",
          { within: "1s" },
        ),
      times(40, (k) => ({ k })),
    ],
    "windows that close together": [(events) => minutes(byKey(events)), keysThenOneLater],
    "hopping windows": [
      (events) => byKey(events).window(hopping("40s", "10s")).aggregate("hops", { n: count() }),
      keysThenOneLater,
    ],
    "sessions that end together": [
      (events) => byKey(events).window(session("5s")).aggregate("visits", { n: count() }),
      keysThenOneLater,
    ],
    "timers that fall due together": [
      (events) => byKey(events).process("alarms", alarms),
      keysThenOneLater,
    ],
    "a fan-out of windows' rows": [
      (events) => minutes(byKey(events)).flatMap((row) => times(8, () => row.key)),
      keysThenOneLater,
    ],
    "timers whose rows close windows": [
      (events) => minutes(byKey(events).process("alarms", alarms)),
      keysThenOneLater,
    ],
    "windows whose rows meet due timers": [
      (events) =>
        minutes(byKey(events)).process("later", {
          ...alarms,
          onEvent: ({ windowEnd }, { setTimer }) => setTimer("rest", windowEnd),
        }),
      keysThenOneLater,
    ],
    "a hot key's join": [
      (events) => {
        const side = (name) => byKey(events.filter((e) => e.side === name));
        return side("left").join("pairs", side("right"), { within: "10s", type: "full" });
      },
      [
        ...times(100, (id) => ({ k: 0, id, side: "left" })),
        ...times(4, (id) => ({ k: 0, id, side: "right" })),
        ...times(100, (id) => ({ k: 1, id, side: "left" })),
        { k: 2, t: 60, side: "left" },
      ],
    ],
  };
};

describe.each([true, false])("with partitioned: %s", (partitioned) => {
  test.each(Object.entries(JOBS(partitioned)))(
    "%s: small batches, and the same rows in the same order",
    async (_, [steps, events]) => {
      const whole = await batchesOf(steps, events);
      expect(Math.max(...whole.map((rows) => rows.length))).toBeGreaterThanOrEqual(300);
      const options = { maxStepBytes: 10_000 };
      for (const [more, kit] of [
        [],
        [{ log: "offsets" }, { crashAt: "after-commit", snapshotEvery: 7 }],
        [{ triggerInterval: "1m" }],
      ]) {
        const bounded = await batchesOf(steps, events, { ...options, ...more }, kit);
        expect(bounded.flat()).toEqual(whole.flat());
        expect(Math.max(...bounded.map((rows) => rows.length))).toBeLessThanOrEqual(60);
      }
    },
  );
});

test("one event's fan-out leaves whole, however large, since nothing less can be taken", async () => {
  const steps = (events) => events.flatMap(() => times(500, String)).map(Number);
  const batches = await batchesOf(steps, [{}, {}], { maxStepBytes: 1000 });
  expect(batches.map((rows) => rows.length)).toEqual([500, 500]);
});

test("a complete result is whole in every batch, and does not make batches small", async () => {
  const steps = (events) =>
    events
      .keyBy((e) => e.k, { partitioned: true })
      .aggregate("all", { n: count() }, { emit: "complete" })
      .map((row) => row.key);
  const batches = await batchesOf(
    steps,
    times(200, (k) => ({ k })),
    { maxStepBytes: 10_000 },
    { batchSize: 20 },
  );
  expect(batches.map((rows) => rows.length)).toEqual(times(10, (index) => 20 * (index + 1)));
});

test("a steady fan-out is learnt, so that few events are evaluated twice", async () => {
  let calls = 0;
  const steps = (events) => events.flatMap(() => (calls++, times(20, String)));
  await batchesOf(
    steps,
    times(1000, () => ({})),
    { maxStepBytes: 100_000 },
  );
  expect(calls).toBeLessThan(1050);
});

test("batches grow again once a fan-out has ended", async () => {
  const steps = (events) => events.flatMap(({ copies }) => times(copies, String));
  const events = times(2000, (index) => ({ copies: index < 20 ? 2000 : 1 }));
  const batches = await batchesOf(steps, events, { maxStepBytes: 1_000_000 });
  expect(batches.at(-1)).toHaveLength(1000);
});

test("60 chunks that wait in a shuffle hub are taken a few at a time", async () => {
  let most = 0;
  const rig = new Rig(
    (events) =>
      events
        .keyBy((e) => e.k)
        .process("each", { onEvent: () => [1] })
        .mapBatch((rows) => ((most = Math.max(most, rows.length)), rows)),
    { options: { maxBatchEvents: 100 } },
  );
  rig.stalled.add("app-shuffle-1/0");
  for (let chunk = 0; chunk < 60; chunk++) await rig.deliver(times(40, (k) => ({ k })));
  expect(rig.chunks()).toHaveLength(60);
  rig.stalled.clear();
  await rig.deliver();
  expect(rig.rows()).toHaveLength(2400);
  expect(most).toBe(120);
});

describe("an unfinished batch", () => {
  const closing = (options) => {
    const rows = [];
    const app = pipeline(
      "app",
      (p) =>
        p
          .eventHub("in")
          .keyBy((e) => e.n, { partitioned: true })
          .window(tumbling("1m"))
          .aggregate("minutes", { n: count() })
          .to(foreachBatch((batch, { isReplay }) => isReplay || rows.push(...batch))),
      options,
    );
    return { app, rows };
  };

  test("is listed in the manifest before it is stored, and only then", async () => {
    const world = new World();
    const instance = world.instance(closing({ maxStepBytes: 10_000 }).app);
    const features = async () => (await readManifest(world.store, "app")).features;
    world.send(200);
    await instance.receive(0, 199);
    expect(await features()).toEqual([]);
    world.clock.advance(60_000);
    world.send(1);
    const restore = instance.fail(/^blob.replace app.manifest/);
    await expect(instance.receive(200, 200)).rejects.toThrow("the service is down");
    expect((await world.records()).filter(({ head }) => head.unfinished)).toEqual([]);
    restore();
    await instance.receive(200, 200);
    expect(await features()).toEqual(["unfinished batches"]);
  });

  test("is finished by the tick if its writer dies and no event comes", async () => {
    const world = new World();
    const { app, rows } = closing({ maxStepBytes: 10_000 });
    const dying = world.instance(app);
    world.send(200);
    await dying.receive(0, 199);
    world.clock.advance(60_000);
    world.send(1);
    dying.intercept(/^blob.append/, (call) => call().finally(() => dying.fail(/^blob/)));
    await expect(dying.receive(200, 200)).rejects.toThrow("the service is down");
    expect(rows.length).toBeLessThan(50);
    await world.instance(app).tickAfter(15_000);
    expect(new Set(rows.map(({ value }) => value.key)).size).toBe(200);
  });
});
