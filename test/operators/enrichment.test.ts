import { PermanentError } from "onceflow";
import { expect, test, vi } from "vitest";
import { keyIdOf } from "../../src/values/key.js";
import { at, lettersOf, NOON, story } from "../support/stories.js";
import { referenceOf } from "./reference-data.js";
import { Rig } from "./rig.js";

const numbered = (count) => Array.from({ length: count }, (_, t) => ({ t }));

test("mapAsync keeps the order and its bound, though calls end in reverse", async () => {
  const waiting = [];
  const call = (e) => new Promise((resolve) => waiting.push(() => resolve(e.t)));
  const run = story((events) => events.mapAsync(call, { concurrency: 3 }));
  const delivered = run.deliver(numbered(7));
  for (let left = 7; left > 0; left--) {
    await vi.waitFor(() => expect(waiting).toHaveLength(Math.min(left, 3)), {
      interval: 1,
      timeout: 60_000,
    });
    waiting.pop()();
  }
  await delivered;
  expect(run.rows()).toEqual([0, 1, 2, 3, 4, 5, 6]);
});

test("mapAsync retries with back-off, and then fails the batch as an outage", async () => {
  const calledAtMs = [];
  const call = async (e) => {
    if (calledAtMs.push(run.now - NOON) <= 4) throw new Error("down");
    return e.t;
  };
  const run = story((events) => events.mapAsync(call, { retries: 2 }));
  await expect(run.deliver(numbered(1))).rejects.toThrow(/STEP_FAILED.*"mapAsync#1": down/);
  expect(calledAtMs).toEqual([0, 200, 600]);
  await run.deliver();
  expect([run.rows(), run.deadLetters()]).toEqual([[0], []]);
});

test("mapAsync aborts a call that times out, and tries again", async () => {
  const signals = [];
  const call = (e, { signal }) => {
    if (signals.push(signal) > 1) return e.t;
    rig.clock.advance(2000);
    return new Promise(() => undefined);
  };
  const rig = new Rig((events) => events.mapAsync(call, { timeout: "2s" }));
  await rig.deliver(numbered(1));
  expect(signals.map(({ aborted }) => aborted)).toEqual([true, false]);
  expect(rig.rows()).toEqual([0]);
});

test("a PermanentError in mapAsync makes one dead letter, with no retry", async () => {
  const call = vi.fn(async ({ t }) => (t === 1 ? Promise.reject(new PermanentError("no")) : t));
  const run = story((events) => events.mapAsync(call));
  await run.deliver(numbered(3));
  expect(call).toHaveBeenCalledTimes(3);
  expect(run.rows()).toEqual([0, 2]);
  expect(run.deadLetters()).toMatchObject([{ reason: "no", value: { t: 1 } }]);
});

test("mapBatch gets each micro-batch whole, with its metadata", async () => {
  const describe = async (events, { batchId, partition, metadata }) => [
    [batchId, partition, events.map((e) => e.t), metadata.map((m) => m.sequenceNumber)].join(" "),
  ];
  const run = story((events) => events.mapBatch(describe), { batchSize: 2 });
  await run.deliver(numbered(3));
  await run.advance("2m");
  expect(run.rows()).toEqual(["1 0 0,1 0,1", "2 0 2 2"]);
});

test.each([
  ["its own objects keep their times", (events) => events.reverse(), [2, 1, 0]],
  ["as many new rows take them by position", (events) => events.map(() => ({})), [0, 1, 2]],
  ["other rows take the batch's latest", () => [{}], [2]],
])("after mapBatch, %s, and none is late", async (_, transform, seconds) => {
  const run = story((events) =>
    events
      .mapBatch(transform)
      .keyBy((_, { uid }) => uid)
      .dedupe("d", { within: 0 })
      .map((_, { eventTime }) => eventTime),
  );
  await run.deliver(numbered(3));
  expect(run.rows()).toEqual(seconds.map(at));
});

test("a throw in mapBatch is an outage, and a PermanentError refuses the whole batch", async () => {
  const errors = [new Error("down"), new PermanentError("no")];
  const run = story((events) => events.mapBatch(() => Promise.reject(errors.shift())));
  await expect(run.deliver(numbered(2))).rejects.toThrow(/STEP_FAILED/);
  await run.deliver();
  expect(lettersOf(run)).toEqual(Array(2).fill("mapBatch#1 CALLBACK_THREW"));
});

test("lookup gives each event its own copy of its row, or none", async () => {
  const rows = new Map([7, null].map((key) => [keyIdOf(key), { uses: 0 }]));
  const combine = (_, row) => (row ? ++row.uses : "none");
  const reference = referenceOf(async () => rows);
  const run = story((events) => events.lookup(reference, (e) => e.k, combine));
  await run.deliver([{ k: 7 }, { k: 7 }, { k: "7" }, { k: null }, {}, { k: {} }]);
  expect(run.rows()).toEqual([1, 1, "none", "none", "none"]);
  expect(lettersOf(run)).toEqual(["lookup#1 BAD_KEY"]);
});

test("reference data that cannot be read is an outage, whatever it throws", async () => {
  const load = vi.fn(async () => new Map([["a", 1]]));
  load.mockRejectedValueOnce(new PermanentError("gone"));
  const combine = (_, row) => row;
  const run = story((events) => events.lookup(referenceOf(load), () => "a", combine));
  await expect(run.deliver([{}])).rejects.toThrow(/STEP_FAILED.*"lookup#1".*gone/);
  await run.deliver();
  expect([run.rows(), run.deadLetters()]).toEqual([[1], []]);
});
