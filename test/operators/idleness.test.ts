import { count, session, sum, tumbling } from "onceflow";
import { expect, test } from "vitest";
import { at, lettersOf, story } from "../support/stories.js";
import { Rig, SHUFFLE } from "./rig.js";

const minutesBy = (options) => (events) =>
  events
    .keyBy((e) => e.k ?? "a", options)
    .window(tumbling("1m"))
    .aggregate("minutes", { n: count() });
const minutes = minutesBy({});
const chained = (events) =>
  minutes(events)
    .keyBy(() => "all")
    .window(tumbling("5m"))
    .aggregate("fives", { n: sum((row) => row.n) })
    .keyBy(() => "again")
    .window(session("2m"))
    .aggregate("spells", { n: sum((row) => row.n) });
const counts = (run) => run.rows().map((row) => row.n);
const two = { in: 2, [SHUFFLE]: 2, "app-shuffle-2": 2, "app-shuffle-3": 2 };

test.each([false, true])(
  "with one partition always empty, a window closes once (partitioned: %s)",
  async (partitioned) => {
    const run = story(minutesBy({ partitioned }), { partitions: 2 });
    await run.deliver([{ t: 0 }, { t: 1 }, { t: 2 }], { partition: 0 });
    await run.advance("50s");
    expect(run.rows()).toEqual([]);
    await run.advance("10m");
    await run.restartAndRedeliver();
    await run.advance("2m");
    expect(run.rows()).toEqual([{ key: "a", windowStart: at(0), windowEnd: at(60), n: 3 }]);
  },
);

test("an empty partition holds a busy one back only until it is idle", async () => {
  const rig = new Rig(minutes, { partitions: two, source: { idleTimeout: "2m" } });
  for (let t = 0; t < 150; t += 10) {
    if (t === 110) expect(rig.rows()).toEqual([]);
    await rig.deliver([{ t }]);
    await rig.wait(10);
  }
  expect(counts(rig)).toEqual([6, 6]);
});

test("when all are idle, the watermark moves by elapsed time only, even for old events", async () => {
  const run = story(minutes, { partitions: 2, source: { watermarkDelay: "3m" } });
  await run.deliver([{ t: -86_400 }, { t: -86_390 }]);
  await run.advance("225s");
  expect(run.rows()).toEqual([]);
  await run.advance("15s");
  expect(counts(run)).toEqual([2]);
});

test("a partition that wakes holds the others back again, and a closed window stays closed", async () => {
  const rig = new Rig(minutes, { partitions: two });
  await rig.deliver([{ t: 0 }], "0");
  await rig.wait(120);
  await rig.deliver([{ t: 30 }, { t: 125 }], "1");
  await rig.deliver([{ t: 130 }, { t: 200 }], "0");
  await rig.wait(20);
  expect(counts(rig)).toEqual([1]);
  await rig.deliver([{ t: 170 }, { t: 200 }], "1");
  await rig.wait(10);
  expect(counts(rig)).toEqual([1, 3]);
  expect(rig.deadLetters()).toMatchObject([{ code: "LATE", value: { t: 30 } }]);
});

test("windows chained across three shuffles close by idleness, with nothing late", async () => {
  const rig = new Rig(chained, { partitions: two, source: { watermarkDelay: "10m" } });
  const events = Array.from({ length: 30 }, (_, i) => ({ k: `k${i % 5}`, t: -600 + 20 * i }));
  await rig.deliver(events.slice(0, 20), "0");
  await rig.deliver(events.slice(20), "1");
  await rig.wait(300);
  rig.restart();
  await rig.wait(600);
  expect(counts(rig)).toEqual([15, 15]);
  expect(rig.deadLetters()).toEqual([]);
});

test("a left join's lone rows leave by idleness, in time for a later window", async () => {
  const steps = (events, p) => {
    const others = p.eventHub("other").keyBy((e) => e.k);
    return minutes(events.keyBy((e) => e.k).join("j", others, { within: "5m", type: "left" }));
  };
  const rig = new Rig(steps, { partitions: two });
  await rig.deliver(["a", "b", "c"].map((k, t) => ({ k, t })));
  await rig.wait(290);
  expect(rig.rows()).toEqual([]);
  await rig.wait(120);
  expect(counts(rig)).toEqual([3]);
  expect(rig.deadLetters()).toEqual([]);
});

test('with idleTimeout: "never", only events close a window', async () => {
  const run = story(minutes, { partitions: 2, source: { idleTimeout: "never" } });
  await run.deliver([{ t: 0 }, { t: 90 }], { partition: 0 });
  await run.advance("10m");
  expect(run.rows()).toEqual([]);
  await run.deliver([{ t: 60 }], { partition: 1 });
  await run.advance("10s");
  expect(counts(run)).toEqual([1]);
});

test.each(["in/1", `${SHUFFLE}/0`])("a backlog is never idle: %s stalls", async (stalled) => {
  const rig = new Rig(minutes, { partitions: { in: 2 } });
  const hour = Array.from({ length: 120 }, (_, i) => ({ t: -3600 + 30 * i }));
  for (const partition of ["0", "1"]) await rig.deliver(hour.slice(0, 3), partition);
  rig.stalled.add(stalled);
  for (const partition of ["0", "1"]) rig.send(hour.slice(3), partition);
  await rig.wait(600);
  expect(counts(rig)).toEqual([4]);
  rig.stalled.clear();
  await rig.wait(120);
  expect(counts(rig)).toEqual(Array(60).fill(4));
  expect(lettersOf(rig)).toEqual([]);
});

test("a receiver that reads old news of idleness does not count its own delay as silence", async () => {
  const rig = new Rig(minutes, { source: { watermarkDelay: "5m" } });
  rig.stalled.add(`${SHUFFLE}/0`);
  await rig.deliver([{ t: 0 }]);
  await rig.wait(90);
  await rig.deliver([{ t: 1 }]);
  await rig.wait(900);
  for (const chunk of rig.hub(SHUFFLE).events("0")) {
    await rig.runtime.receive({ stage: "shuffle-1", partition: "0" }, [chunk]);
  }
  await rig.wait(10);
  expect(counts(rig)).toEqual([2]);
  expect(lettersOf(rig)).toEqual([]);
});

test.each([
  ["chained windows", chained],
  ["a partitioned window", minutesBy({ partitioned: true })],
  ["a running total", (events) => events.keyBy(() => 1).aggregate("all", { n: count() })],
  ["dedupe", (events) => events.keyBy(() => 1).dedupe("once", { within: "1h" })],
])("idle shards go quiet: %s", async (_, steps) => {
  const rig = new Rig(steps, { partitions: two });
  await rig.deliver([{ t: 0 }]);
  await rig.wait(600);
  const { batches } = rig;
  await rig.wait(600);
  expect(rig.rows()).toHaveLength(1);
  expect(batches).toBeGreaterThan(0);
  expect(rig.batches).toBe(batches);
});
