import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { tableSink } from "../../../src/sinks/table/index.js";
import { SightingCache } from "../../../src/sinks/table/sighting-cache.js";
import { MemoryTableStore } from "../../../src/testing/memory-table-store.js";
import { collect } from "../../contracts/blob-store-contract.js";
import { delayed, openSink, rowsOf, useStores, watch } from "../storage-harness.js";

const stores = useStores();
const open = (store) => openSink(tableSink("Totals"), store, { emit: "update", keyed: true });
const totals = (byKey) => {
  const keys = Object.keys(byKey);
  const values = keys.map((key) => ({ total: byKey[key] }));
  return rowsOf(values, (_, i) => ({ identity: { key: keys[i], branch: "" } }));
};
const totalsIn = async (store) =>
  Object.fromEntries((await collect(store.query())).map((row) => [row.rowKey, row.cells.total]));
const spread = (count, total, step = 1) =>
  Object.fromEntries(Array.from({ length: count }, (_, i) => [`k${10_000 + i * step}`, total]));

describe.each(stores.tables)("on %s", (_, newStore) => {
  test("a writer that knows its rows needs no read, and a new one needs one range", async () => {
    const store = watch(newStore());
    const warm = open(store);
    for (const batchId of [1, 2, 3]) await warm.send(totals(spread(50, batchId)), { batchId });
    expect(store.calls.splice(0)).toEqual(["transact", "transact", "transact"]);
    await open(store).send(totals(spread(60, 4)), { batchId: 4 });
    expect(store.calls.splice(0)).toEqual(["transact", "query", "transact"]);
    await warm.send(totals(spread(2, 5)), { batchId: 5 });
    expect(store.calls.splice(0)).toEqual(["transact", "get", "get", "transact"]);
    expect(await totalsIn(store)).toEqual({ ...spread(60, 4), ...spread(2, 5) });
  });

  test("a repeated or stale batch changes nothing, not even an ETag", async () => {
    const store = newStore();
    const sink = open(store);
    const first = await sink.commit(totals({ a: 1, b: 1 }), { batchId: 9 });
    const second = await sink.commit(totals({ a: 2 }), { batchId: 10 });
    await sink.deliver(first);
    await sink.deliver(second);
    const before = await collect(store.query());
    for (const again of [first, second]) {
      for (const writer of [sink, open(store)]) expect(await writer.deliver(again)).toEqual([]);
    }
    expect(await collect(store.query())).toEqual(before);
    expect(await totalsIn(store)).toEqual({ a: 2, b: 1 });
  });

  test("a request that is delayed past a later batch does not go back", async () => {
    const store = newStore();
    const slow = delayed(store, "transact");
    const late = open(slow.store).send(totals({ a: 1, b: 1 }));
    await slow.arrived;
    await open(store).send(totals({ b: 2 }), { batchId: 2 });
    slow.release();
    expect(await late).toEqual([]);
    expect(await totalsIn(store)).toEqual({ a: 1, b: 2 });
  });

  test("a conflict with our own repeated request counts as written", async () => {
    const store = newStore();
    const twice = async (writes) => (await store.transact(writes), store.transact(writes));
    const sink = open(watch(store, { transact: twice }));
    for (const batchId of [1, 2]) {
      expect(await sink.send(totals({ a: batchId, b: batchId }), { batchId })).toEqual([]);
    }
    expect(await totalsIn(store)).toEqual({ a: 2, b: 2 });
  });

  test("racing writers leave the newest batch", async () => {
    const store = newStore();
    const race = [3, 1, 5, 2, 4, 5].map((id) =>
      open(store).send(totals(spread(8, id)), { batchId: id }),
    );
    expect((await Promise.all(race)).flat()).toEqual([]);
    expect(await totalsIn(store)).toEqual(spread(8, 5));
  });

  test.each([
    [{ partition: "1" }, "app/hub/1"],
    [{ stage: "other" }, "app/other/0"],
    [{ pipeline: "app2", generation: 7 }, "app2/hub/0"],
  ])("a writer with %j cannot take the row", async (other, owner) => {
    const store = newStore();
    const sink = open(store);
    await sink.send(totals({ a: 5 }));
    const reason = expect.stringContaining(`belongs to app/hub/0, so ${owner} cannot`);
    for (const writer of [sink, sink, open(store)]) {
      expect(await writer.send(totals({ a: 7, b: 7 }), { batchId: 2, ...other })).toEqual([
        { uid: "hub/0/0", code: "KEY_IN_TWO_PARTITIONS", reason, value: { total: 7 } },
      ]);
    }
    expect(await totalsIn(store)).toEqual({ a: 5, b: 7 });
  });

  test("a new generation takes any shard's row, and the old one never takes it back", async () => {
    const store = newStore();
    const old = open(store);
    await old.send(totals({ a: 5 }), { batchId: 50 });
    await open(store).send(totals({ a: 1 }), {
      generation: Number.MAX_SAFE_INTEGER,
      partition: "1",
    });
    expect(await old.send(totals({ a: 6 }), { batchId: 51 })).toEqual([]);
    expect(await totalsIn(store)).toEqual({ a: 1 });
  });

  test("a renamed sink keeps its rows", async () => {
    const store = newStore();
    await open(store).send(totals({ a: 1 }));
    expect(await open(store).send(totals({ a: 2 }), { batchId: 2, sink: "renamed" })).toEqual([]);
    expect(await totalsIn(store)).toEqual({ a: 2 });
  });

  test("a row that no pipeline owns is left alone", async () => {
    const store = newStore();
    const row = { partitionKey: "all", rowKey: "a", cells: { total: 99 } };
    await store.transact([{ kind: "create", row }]);
    expect(await open(store).send(totals({ a: 1, b: 1 }))).toMatchObject([
      { code: "ROW_REFUSED", reason: expect.stringContaining("no pipeline owns") },
    ]);
    expect(await totalsIn(store)).toEqual({ a: 99, b: 1 });
  });

  test("once the table is emptied, the cache neither refuses nor loses a row", async () => {
    let store = newStore();
    const forward = (name) => [name, (...args) => store[name](...args)];
    const sink = open(Object.fromEntries(["get", "query", "transact"].map(forward)));
    await sink.send(totals({ a: 1 }), { partition: "1" });
    await sink.send(totals({ b: 1 }));
    store = newStore();
    expect(await sink.send(totals({ a: 2, b: 2 }), { batchId: 2 })).toEqual([]);
    expect(await totalsIn(store)).toEqual({ a: 2, b: 2 });
  });
});

test("under any interleaving, no row goes back even for a moment", async () => {
  const keys = fc.subarray([..."abcdefg"], { minLength: 1 });
  const batches = fc.array(keys, { minLength: 2, maxLength: 5 });
  const property = fc.asyncProperty(fc.scheduler(), batches, async (scheduler, keysByBatch) => {
    const store = new MemoryTableStore();
    const history = [];
    const later =
      (call) =>
      (...args) =>
        scheduler.schedule(Promise.resolve()).then(() => call(...args));
    const jittery = watch(store, {
      get: later((...args) => store.get(...args)),
      transact: later(async (writes) => {
        const outcome = await store.transact(writes);
        if (outcome.kind === "written") history.push(...writes.map(({ row }) => row));
        return outcome;
      }),
    });
    const writers = [open(jittery), open(jittery)];
    const results = keysByBatch.map((keys, i) =>
      Object.fromEntries(keys.map((key) => [key, i + 1])),
    );
    const sends = results.flatMap((r, i) =>
      writers.map((w) => w.send(totals(r), { batchId: i + 1 })),
    );
    expect((await scheduler.waitFor(Promise.all(sends))).flat()).toEqual([]);
    const newest = {};
    for (const { rowKey, cells } of history) {
      expect(cells.total).toBeGreaterThan(newest[rowKey] ?? 0);
      newest[rowKey] = cells.total;
    }
    expect(await totalsIn(store)).toEqual(Object.assign({}, ...results));
  });
  await fc.assert(property, { seed: 20260131, numRuns: 200 });
});

test("a few rows spread over a large table are read singly, after one page", async () => {
  const store = watch(new MemoryTableStore());
  await open(store).send(totals(spread(6000, 1)));
  store.calls.length = 0;
  await open(store).send(totals(spread(6, 2, 1000)), { batchId: 2 });
  expect(store.calls).toEqual(["transact", "query", ...Array(5).fill("get"), "transact"]);
  expect(await totalsIn(store)).toEqual({ ...spread(6000, 1), ...spread(6, 2, 1000) });
});

test("endless conflicts are an outage, not a refusal or a hang", async () => {
  const store = watch(new MemoryTableStore(), { transact: async () => ({ kind: "conflict" }) });
  await expect(open(store).send(totals({ a: 1 }))).rejects.toThrow("SINK_FAILED");
});

test("the cache forgets its oldest rows", () => {
  const cache = new SightingCache(10_000);
  const addresses = Array.from({ length: 1000 }, (_, i) => `row${i}`);
  for (const address of addresses) cache.set(address, { etag: "e", version: undefined });
  const kept = addresses.filter((address) => cache.get(address));
  expect(kept.length).toBeLessThanOrEqual(40);
  expect(kept.slice(-15)).toEqual(addresses.slice(-15));
});
