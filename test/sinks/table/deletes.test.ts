import { TableClient } from "@azure/data-tables";
import { decodeTableEntity, isTombstone, tableKeys, tableSink } from "onceflow";
import { describe, expect, test } from "vitest";
import { AzureTableStore } from "../../../src/azure/table-store.js";
import { valueOf } from "../../../src/sinks/table/cells.js";
import { MemoryTableStore } from "../../../src/testing/memory-table-store.js";
import { unpack } from "../../../src/values/pack.js";
import { collect } from "../../contracts/blob-store-contract.js";
import { CHANGES, checkHandovers, deletion, upsert } from "../change-harness.js";
import { delayed, openSink, T0, useStores, watch } from "../storage-harness.js";

const stores = useStores();
const byId = { rowKey: (row) => row.id };
const open = (store, shape = CHANGES) => openSink(tableSink("Rows", byId), store, shape);
const rowsIn = async (store) =>
  (await collect(store.query())).flatMap(({ cells }) => (isTombstone(cells) ? [] : valueOf(cells)));
const [v1, v2, v3] = [1, 2, 3].map((version) => ({ id: "k", version }));

describe.each(stores.tables)("on %s", (kind, newStore) => {
  test("a tombstone and its logged delete hold none of the row's data", async () => {
    const store = newStore();
    const sink = open(store);
    const row = { id: "k", secret: "hunter2" };
    await sink.send([upsert("private", row)]);
    const committed = await sink.commit([deletion("private", row)], { batchId: 2 });
    expect(committed.logged.toString()).not.toContain("hunter2");
    await sink.deliver(committed);
    expect((await store.get("all", "k")).cells).toEqual({
      ...{ onceflow_owner: "app/hub/0", onceflow_generation: 1n, onceflow_batch: 2n },
      onceflow_deleted: true,
    });
  });

  test.each([
    ["create", false],
    ["replace", true],
  ])("a %s that is in flight during a delete does not bring the row back", async (_, isWarm) => {
    const store = newStore();
    const slow = delayed(store, "transact");
    let current = store;
    const paused = open(watch(store, { transact: (writes) => current.transact(writes) }));
    if (isWarm) await paused.send([upsert("a", v1)]);
    current = slow.store;
    const committed = await paused.commit([upsert("a", v2)], { batchId: 2 });
    const late = paused.deliver(committed);
    await slow.arrived;
    const successor = open(store);
    await successor.deliver(committed);
    await successor.send([deletion("a", v2)], { batchId: 3 });
    // The tombstone that it meets is not even its own shard's.
    await successor.send([upsert("b", v3)], { partition: "1", batchId: 1 });
    await successor.send([deletion("b", v3)], { partition: "1", batchId: 2 });
    slow.release();
    expect(await late).toEqual([]);
    expect(await rowsIn(store)).toEqual([]);
  });

  test("a delete that is in flight while the row comes back leaves it", async () => {
    const store = newStore();
    await open(store).send([upsert("a", v1)]);
    const slow = delayed(store, "transact");
    const committed = await open(store).commit([deletion("a", v1)], { batchId: 2 });
    const late = open(slow.store).deliver(committed);
    await slow.arrived;
    await open(store).deliver(committed);
    await open(store).send([upsert("a", v2)], { batchId: 3 });
    slow.release();
    expect(await late).toEqual([]);
    expect(await rowsIn(store)).toEqual([v2]);
  });

  test("keys pass between results and shards in any order", () =>
    checkHandovers(
      () => {
        const store = newStore();
        return { writers: [open(store), open(store)], read: () => rowsIn(store) };
      },
      kind === "memory" ? 150 : 2,
    ));

  test("a hidden row comes back with every type intact", async () => {
    const store = newStore();
    const row = { id: "k", n: 2n ** 60n, at: new Date(T0), bytes: Uint8Array.of(1), no: null };
    await open(store).send([upsert("a", row)]);
    await open(store).send([upsert("b", v2)], { partition: "1" });
    await open(store).send([deletion("b", v2)], { partition: "1", batchId: 2 });
    expect(await rowsIn(store)).toEqual([row]);
  });

  test("rows of an update stream can be replaced and deleted once it emits changes", async () => {
    const store = newStore();
    const other = { id: "other" };
    await open(store, { emit: "update" }).send([upsert("a", v1), upsert("b", other)]);
    await open(store).send([deletion("b", other), upsert("a", v2)], { batchId: 2 });
    expect(await rowsIn(store)).toEqual([v2]);
    await open(store).send([deletion("a", v2)], { batchId: 3 });
    expect(await rowsIn(store)).toEqual([]);
  });
});

test("one result on two shards is a dead letter that names latest, in a resend too", async () => {
  for (const shape of [CHANGES, { emit: "update" }]) {
    const store = new MemoryTableStore();
    await open(store, shape).send([upsert("a", v1)]);
    const sink = open(store, shape);
    const committed = await sink.commit([upsert("a", v2)], { partition: "1" });
    const reason = expect.stringContaining("keyBy(id).latest(name).to(tableSink(...))");
    const letter = { code: "KEY_IN_TWO_PARTITIONS", reason, value: v2 };
    expect(await sink.deliver(committed)).toMatchObject([letter]);
    expect(await sink.deliver(committed)).toMatchObject([letter]);
    expect(await rowsIn(store)).toEqual([v1]);
  }
});

test("a new generation takes a tombstone, and forgets the old one's hidden rows", async () => {
  const store = new MemoryTableStore();
  const sink = open(store);
  const other = { id: "other" };
  await sink.send([upsert("a", v1), upsert("b", v2), upsert("c", other)], { batchId: 8 });
  await sink.send([deletion("c", other)], { batchId: 9 });
  await sink.send([upsert("b", v3), upsert("c", other)], { generation: 2 });
  await sink.send([deletion("b", v3)], { generation: 2, batchId: 2 });
  expect(await rowsIn(store)).toEqual([other]);
});

test("a delete leaves alone the rows of other pipelines and programs", async () => {
  const store = new MemoryTableStore();
  const row = { partitionKey: "all", rowKey: "theirs", cells: { id: "theirs" } };
  await store.transact([{ kind: "create", row }]);
  await open(store).send([upsert("a", v1)], { pipeline: "app2" });
  expect(await open(store).send([deletion("a", v1), deletion("b", row.cells)])).toMatchObject([
    { code: "KEY_IN_TWO_PARTITIONS", value: { delete: { partitionKey: "all", rowKey: "k" } } },
    { code: "ROW_REFUSED" },
  ]);
  expect(await rowsIn(store)).toEqual([v1, row.cells]);
});

test("a refused row still leaves its old key, and can still be deleted", async () => {
  const store = new MemoryTableStore();
  const sink = open(store);
  const huge = (id) => ({ id, text: "x".repeat(40_000) });
  const [a, b, c] = [{ id: "a" }, { id: "b" }, { id: "c" }];
  await sink.send([upsert("a", a), upsert("b", b), upsert("c", c)]);
  const updates = [upsert("a", huge("a"), a), upsert("b", huge("z"), b), upsert("c", {}, c)];
  expect(await sink.send(updates, { batchId: 2 })).toHaveLength(3);
  expect(await rowsIn(store)).toEqual([a]);
  expect(await sink.send([deletion("a", huge("a"))], { batchId: 3 })).toEqual([]);
  expect(await rowsIn(store)).toEqual([]);
});

test.each([
  [9, "", 0],
  [12, "", 1],
  [2, "x".repeat(32_768), 1],
])("%i results under one key show the last", async (count, text, warnings) => {
  const store = new MemoryTableStore();
  const messages = [];
  const sink = tableSink("Rows", byId);
  const logger = { warn: (message) => messages.push(message) };
  const logging = { ...sink, open: (ports, shape) => sink.open({ ...ports, logger }, shape) };
  const writer = openSink(logging, store, CHANGES);
  for (let n = 1; n <= count; n++) {
    expect(await writer.send([upsert(n, { id: "k", n, text })], { batchId: n })).toEqual([]);
  }
  expect(await rowsIn(store)).toEqual([{ id: "k", n: count, text }]);
  expect(messages).toHaveLength(warnings);
});

test("a warm writer needs no read, and a takeover skips what is written", async () => {
  const store = watch(new MemoryTableStore());
  const sink = open(store);
  const all = (change) => Array.from({ length: 200 }, (_, id) => change(id, { id }));
  await sink.send(all(upsert));
  const { logged, batch } = await sink.commit(all(deletion), { batchId: 2 });
  await sink.deliver({ logged, batch });
  expect(store.calls.splice(0)).toEqual(Array(4).fill("transact"));
  const successor = tableSink("Rows").open({ table: () => store }, CHANGES);
  await successor.write(unpack(logged), { ...batch, isReplay: true });
  expect(store.calls).toEqual(["query"]);
});

describe("with the Tables SDK", () => {
  const connect = (name) => ({
    store: new AzureTableStore(name, { connectionString: stores.connectionString() }),
    client: TableClient.fromConnectionString(stores.connectionString(), name, {
      allowInsecureConnection: true,
    }),
  });

  test("readers can skip tombstones, and purge them", async () => {
    const { store, client } = connect("Purged");
    const sink = open(store);
    await sink.send([upsert("a", v1), upsert("b", { id: "live" })]);
    await sink.send([deletion("a", v1)], { batchId: 2 });
    const list = (filter) => collect(client.listEntities({ queryOptions: { filter } }));
    const live = await list("onceflow_deleted eq false");
    expect(live.map((entity) => decodeTableEntity(entity).value)).toEqual([{ id: "live" }]);
    const before = new Date(Date.now() + 3_600_000).toISOString();
    const dead = await list(`onceflow_deleted eq true and Timestamp lt datetime'${before}'`);
    expect([...dead, ...live].map(isTombstone)).toEqual([true, false]);
    expect(() => decodeTableEntity(dead[0])).toThrow("isTombstone");
    await client.deleteEntity(dead[0].partitionKey, dead[0].rowKey, { etag: dead[0].etag });
    await sink.send([upsert("a", v2)], { batchId: 3 });
    expect(await rowsIn(store)).toEqual([v2, { id: "live" }]);
  });

  test("tableKeys finds each row", async () => {
    const { store, client } = connect("Found");
    const window = { windowStart: new Date(T0), windowEnd: new Date(T0 + 1000) };
    const byRegion = { partitionKey: (row) => row.region };
    const cases = [
      ...["it's a/b", 7, null, ["a", 1], "x".repeat(600)].map((key) => [{ key }, {}]),
      [{ key: "a", branch: ".1" }, {}],
      ...[{}, byRegion, byId].map((options) => [{ key: "a", ...window }, options]),
      [{}, { ...byId, ...byRegion }],
    ];
    for (const [n, [wanted, options]] of cases.entries()) {
      const row = { id: n, region: "north?" };
      const { key = "unused", branch = "", windowStart, windowEnd } = wanted;
      const times = { windowStartMs: windowStart?.getTime(), windowEndMs: windowEnd?.getTime() };
      const sent = { ...upsert(key, row), identity: { key, branch, ...times } };
      await openSink(tableSink("Found", options), store, CHANGES).send([sent]);
      const { partitionKey, rowKey } = tableKeys({ ...wanted, row }, options);
      expect(decodeTableEntity(await client.getEntity(partitionKey, rowKey)).value).toEqual(row);
    }
  });
});

test.each([
  [{}, {}, "needs the result's `key`"],
  [{ key: "a" }, byId, "needs a `row`"],
  [{ key: "a", windowStart: new Date(T0) }, {}, "needs both"],
  [{ key: "a", window: 1 }, {}, "window"],
  [{ key: "a" }, { rowkey: 1 }, "rowkey"],
])("tableKeys(%j, %j) is refused", (wanted, options, message) => {
  expect(() => tableKeys(wanted, options)).toThrow(message);
});
