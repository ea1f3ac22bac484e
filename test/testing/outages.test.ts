import { count, foreachBatch, pipeline, tableSink } from "onceflow";
import { crashPoints, testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";

const SHUFFLE = "app-shuffle-1";
const counts = (options = {}, source = {}) =>
  pipeline(
    "app",
    (p) =>
      p
        .eventHub("in", source)
        .keyBy((e) => e.k)
        .aggregate("counts", { events: count() })
        .to(tableSink("Counts", { name: "counts table" })),
    options,
  );
const events = (length) => Array.from({ length }, () => ({ k: "a" }));
const counted = (run) => run.rows()[0]?.events ?? 0;

async function started(app = counts(), options = {}) {
  const run = testPipeline(app, { partitions: 2, ...options });
  await run.deliver(events(2));
  return run;
}

test("skipped events are fetched at the next event, or by a tick", async () => {
  const run = await started();
  run.send(events(4));
  run.skipWaiting();
  await run.deliver();
  expect(counted(run)).toBe(2);
  await run.deliver(events(1), { partition: 0 });
  expect(counted(run)).toBe(5);
  await run.advance("1m");
  expect(counted(run)).toBe(7);
});

test("a gap that cannot be fetched stops the shard", async () => {
  const run = await started(counts({}, { fetchConsumerGroup: false }));
  run.send(events(2));
  run.skipWaiting({ partition: 1 });
  await run.deliver(events(1), { partition: 0 });
  await expect(run.deliver(events(1), { partition: 1 })).rejects.toThrow("NO_FETCH_GROUP");
});

test.each(["in", SHUFFLE])("what expires unread in %s is a loss", async (hub) => {
  const lose = async (options) => {
    const run = await started(counts(options));
    const outage = run.outage({ hub });
    await run.deliver(events(2));
    run.expire({ hub });
    outage.end();
    await run.advance("1m");
    return run;
  };
  await expect(lose({})).rejects.toThrow("SEQUENCE_GAP");
  const run = await lose({ onDataLoss: "continue" });
  await run.deliver(events(2));
  expect(counted(run)).toBe(4);
  expect(run.deadLetters().map(({ code }) => code)).toContain("DATA_LOSS");
});

test("events that expire after they were read are no loss", async () => {
  const run = await started();
  run.expire();
  run.expire({ hub: SHUFFLE });
  await run.restartAndRedeliver();
  await run.deliver(events(2));
  expect([counted(run), run.deadLetters()]).toEqual([4, []]);
});

test("in downtime the clock moves and nothing runs", async () => {
  const run = await started(counts(), { now: new Date(1e12) });
  run.send(events(1));
  run.downtime("1h");
  run.send(events(1));
  expect([counted(run), run.now.getTime() - 1e12]).toEqual([2, 3_600_000]);
  await run.deliver();
  expect(counted(run)).toBe(4);
});

const PARTS = [
  [{ partition: 1 }, 4],
  [{ hub: "in" }, 2],
  [{ hub: SHUFFLE }, 2],
  [{ sink: "counts table" }, 2],
  ["storage", 2],
];

test.each(PARTS)("an outage of %j holds events back until it ends", async (part, meanwhile) => {
  for (const carryOn of [(run) => run.deliver(), (run) => run.advance("1m"), (r) => r.finish()]) {
    const run = await started();
    const outage = run.outage(part);
    await run.deliver(events(4));
    await run.advance("2m");
    run.restart();
    await run.advance("2m");
    await run.deliver();
    await expect(run.finish()).rejects.toThrow("during an outage");
    expect(counted(run)).toBe(meanwhile);
    outage.end();
    await carryOn(run);
    expect([counted(run), run.deadLetters()]).toEqual([6, []]);
  }
});

test.each(crashPoints)("a crash at %s during an outage counts nothing twice", async (point) => {
  const run = testPipeline(counts(), { partitions: 2, snapshotEvery: 1 });
  const outage = run.outage({ partition: 1 });
  run.crashOnce(point);
  await run.deliver(events(4));
  await run.advance("1m");
  outage.end();
  await run.finish();
  expect([run.crashes, counted(run)]).toEqual([1, 4]);
});

test("a part is down until each of its outages has ended", async () => {
  const run = testPipeline(counts());
  const [first, second] = [run.outage("storage"), run.outage("storage")];
  first.end();
  first.end();
  await run.deliver(events(1));
  expect(counted(run)).toBe(0);
  second.end();
  await run.deliver();
  expect(counted(run)).toBe(1);
});

test("an outage hides no other failure", async () => {
  const sink = foreachBatch((rows) => {
    if (rows.some(({ value }) => value.isBad)) throw new Error("a real fault");
  });
  const run = await started(pipeline("app", (p) => p.eventHub("in").to(sink)));
  run.outage({ partition: 0 });
  run.send([{}, { isBad: true }]);
  await expect(run.advance("1m")).rejects.toThrow("a real fault");
  await expect(run.deliver()).rejects.toThrow("a real fault");
});

test("says what is wrong with a part that it does not know", () => {
  const run = testPipeline(counts(), { partitions: 2 });
  expect(() => run.outage("disk")).toThrow('give "storage", { sink } or { hub, partition }');
  expect(() => run.outage({ snik: "x" })).toThrow(
    'no option "snik". Did you mean sink? The options are hub, partition, sink',
  );
  expect(() => run.outage({ sink: "counts table", hub: "in" })).toThrow('no option "hub"');
  expect(() => run.outage({ sink: "x" })).toThrow('one sink of the pipeline: "counts table"');
  expect(() => run.expire({ hub: "x" })).toThrow(`"in", "${SHUFFLE}"`);
  expect(() => run.expire({ partition: 2 })).toThrow("from 0 to 1, not 2");
  expect(() => run.skipWaiting({ partitions: 1 })).toThrow('no option "partitions"');
  expect(() => run.downtime("soon")).toThrow("downtime");
});
