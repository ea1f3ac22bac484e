import { foreachBatch, PermanentError, pipeline } from "onceflow";
import { crashPoints, testPipeline } from "onceflow/testing";
import { beforeAll, describe, expect, test } from "vitest";
import { atEveryVisit } from "./crash-harness.js";

const numbers = Array.from({ length: 10 }, (_, n) => n);
const sorted = (values) => values.toSorted((a, b) => a - b);
const shardOf = ({ generation, stage, partition }) => `${generation}/${stage}/${partition}`;

/** The sink is behind a shuffle, so that every crash point is on its rows' way. */
const shuffled = (sink) =>
  pipeline("calls", (p) => {
    p.eventHub("numbers")
      .keyBy(({ n }) => n % 3)
      .process("stamp", { onEvent: ({ n }) => [{ n, token: crypto.randomUUID() }] })
      .to(sink);
  });

const direct = (sink) => pipeline("calls", (p) => void p.eventHub("numbers").to(sink));

/** The calls that the sink got in each run, with one run for each visit to the point. */
async function runsWith(point, delivery) {
  const runs = [];
  await atEveryVisit(async (skip) => {
    const calls = [];
    const sink = foreachBatch((rows, batch) => void calls.push({ rows, batch }), { delivery });
    const run = testPipeline(shuffled(sink), { partitions: 2, batchSize: 2, snapshotEvery: 2 });
    run.crashOnce(point, { skip });
    await run.deliver(numbers.map((n) => ({ n })));
    if (run.crashes === 0) return false;
    await run.restartAndRedeliver();
    runs.push(calls);
    return true;
  });
  return runs;
}

const seenIn = (calls) => calls.flatMap(({ rows }) => rows.map(({ value }) => value.n));

describe.each(crashPoints)("a crash %s", (point) => {
  let resendingRuns;
  beforeAll(async () => void (resendingRuns = await runsWith(point, "at-least-once")));

  test("at most once: nothing repeats, and only a batch in flight is lost", async () => {
    let lost = 0;
    (await runsWith(point, "at-most-once")).forEach((calls) => {
      const seen = seenIn(calls);
      expect(new Set(seen).size).toBe(seen.length);
      expect(calls.filter(({ batch }) => batch.isReplay)).toEqual([]);
      // A batch here holds at most two chunks of two rows.
      expect(numbers.length - seen.length).toBeLessThanOrEqual(4);
      lost += numbers.length - seen.length;
    });
    expect(lost > 0).toBe(point === "after-commit");
  });

  test("at least once: nothing is lost, and a repeat is identical and says that it is one", () => {
    let repeats = 0;
    resendingRuns.forEach((calls) => {
      expect(sorted([...new Set(seenIn(calls))])).toEqual(numbers);
      const firstCalls = new Map();
      for (const { rows, batch } of calls) {
        const id = `${shardOf(batch)}/${batch.batchId}`;
        const first = firstCalls.get(id);
        if (first === undefined) firstCalls.set(id, { rows, batch });
        else {
          expect({ rows, batch }).toEqual({ ...first, batch: { ...first.batch, isReplay: true } });
          repeats++;
        }
      }
    });
    if (point === "after-sink-write") expect(repeats).toBeGreaterThan(0);
  });

  test("exactly once, by dropping a uid that was seen before", () =>
    resendingRuns.forEach((calls) => {
      const byUid = new Map(calls.flatMap(({ rows }) => rows.map((row) => [row.uid, row.value.n])));
      expect(sorted([...byUid.values()])).toEqual(numbers);
    }));

  test("exactly once, by dropping a batch whose id is not newer", () =>
    resendingRuns.forEach((calls) => {
      const lastIds = new Map();
      const taken = calls.filter(({ batch }) => {
        const isNewer = batch.batchId > (lastIds.get(shardOf(batch)) ?? 0);
        if (isNewer) lastIds.set(shardOf(batch), batch.batchId);
        return isNewer;
      });
      expect(sorted(seenIn(taken))).toEqual(numbers);
    }));
});

test.each(["after-commit", "after-sink-write"])(
  "after a crash %s, the first batch is the one in flight, whatever has come and changed since",
  async (point) => {
    const calls = [];
    const app = (factor) =>
      pipeline("calls", (p) => {
        p.eventHub("numbers")
          .map(({ n }) => n * factor)
          .to(foreachBatch((rows, batch) => void calls.push({ rows, batch })));
      });
    const now = new Date("2026-01-31T06:00:00Z");
    const run = testPipeline(app(10), { now });
    await run.deliver([{ n: 1 }]);
    run.crashOnce(point);
    await run.deliver([{ n: 2 }, { n: 3 }]);
    calls.length = 0;
    run.restart(app(100));
    await run.deliver([{ n: 4 }]);

    expect(calls.map(({ rows }) => rows)).toEqual([
      [
        { uid: "numbers/0/1", value: 20, eventTime: now },
        { uid: "numbers/0/2", value: 30, eventTime: now },
      ],
      [{ uid: "numbers/0/3", value: 400, eventTime: now }],
    ]);
    expect(calls.map(({ batch }) => batch)).toMatchObject([
      { batchId: 2, fromSequenceNumber: 1, throughSequenceNumber: 2, isReplay: true },
      { fromSequenceNumber: 3, throughSequenceNumber: 3, isReplay: false },
    ]);
  },
);

test.each([
  ["at-least-once", [[1], [1], [2]]],
  ["at-most-once", [[1], [2]]],
])("%s: a throw is an outage, and later batches wait behind it", async (delivery, expected) => {
  const calls = [];
  const write = (rows) => {
    calls.push(rows.map(({ value }) => value.n));
    // What the callback does to its rows must not reach the resend.
    rows[0].value.n = -1;
    if (calls.length === 1) throw new Error("the service is down");
  };
  const run = testPipeline(direct(foreachBatch(write, { delivery })));
  await expect(run.deliver([{ n: 1 }])).rejects.toThrow(/SINK_FAILED.*the service is down/);
  await run.deliver([{ n: 2 }]);
  expect(calls).toEqual(expected);
  expect(run.deadLetters()).toEqual([]);
});

test("a PermanentError makes the batch's rows dead letters, once, and the next batch runs", async () => {
  const write = async (rows) => {
    const isBad = rows.some(({ value }) => value.n === 2);
    for (const row of isBad ? rows : []) delete row.value.n;
    if (isBad) throw new PermanentError("no such account");
  };
  const run = testPipeline(direct(foreachBatch(write)));
  run.crashOnce("after-sink-write");
  await run.deliver([{ n: 1 }, { n: 2 }]);
  await run.restartAndRedeliver();
  await run.restartAndRedeliver();
  await run.deliver([{ n: 3 }]);
  expect(run.rows()).toEqual([{ n: 3 }]);
  const letter = { code: "ROW_REFUSED", step: "foreachBatch", reason: "no such account" };
  expect(run.deadLetters()).toMatchObject([
    { ...letter, uid: "numbers/0/0", value: { n: 1 } },
    { ...letter, uid: "numbers/0/1", value: { n: 2 } },
  ]);
});

test("bad arguments are refused when the pipeline is defined", () => {
  expect(() => foreachBatch("write")).toThrow(/expected a function/);
  expect(() => foreachBatch(() => 0, { delivery: "exactly-once" })).toThrow(/"at-least-once" or/);
});
