import { describe, expect, test } from "vitest";
import { decodeTableEntity, tableSink } from "../../../src/sinks/table/index.js";
import { MemoryTableStore } from "../../../src/testing/memory-table-store.js";
import { pack, unpack } from "../../../src/values/pack.js";
import { collect } from "../../contracts/blob-store-contract.js";
import { T0, openSink, rowsOf, useStores, watch } from "../storage-harness.js";

const stores = useStores();
const byId = tableSink("Rows", { rowKey: (row) => row.id });
const decoded = async (store) =>
  (await collect(store.query())).map(({ cells, ...keys }) =>
    decodeTableEntity({ ...keys, ...cells }),
  );
const valuesIn = async (store) => (await decoded(store)).map(({ value }) => value);
const keysIn = async (store) =>
  (await collect(store.query())).map(({ partitionKey, rowKey }) => `${partitionKey} ${rowKey}`);
const numbered = (count) => Array.from({ length: count }, (_, i) => ({ id: `r${1000 + i}` }));

describe.each(stores.tables)("on %s", (_, newStore) => {
  test("awkward keys give distinct rows, and can be read back", async () => {
    const store = newStore();
    const long = "k".repeat(2000);
    const ids = [
      "a/b",
      "a%2Fb",
      "a#b",
      "it's",
      "\t",
      long,
      `${long}!`,
      "a^2Fb",
      "",
      "a','b",
      ",",
      7,
      "7",
    ];
    for (const batchId of [1, 2]) {
      const rows = rowsOf(ids.map((id) => ({ id, batchId })));
      expect(await openSink(byId, store).send(rows, { batchId })).toEqual([]);
    }
    const found = await decoded(store);
    expect(found).toHaveLength(ids.length);
    for (const id of ids) {
      expect(found).toContainEqual({ partitionKey: "all", rowKey: id, value: { id, batchId: 2 } });
    }
    expect(await keysIn(store)).toEqual(
      expect.arrayContaining(["all it's", "all 7", "all ~n7", "all a^2Fb"]),
    );
  });

  test("a partition key cannot pass for the start of a row key", async () => {
    const store = newStore();
    const sink = tableSink("Rows", { partitionKey: (row) => row.group, rowKey: (row) => row.id });
    const values = (n) =>
      ["RowKey=", "rowkey='x"].flatMap((group) => ["a", "b"].map((id) => ({ group, id, n })));
    for (const batchId of [1, 2])
      await openSink(sink, store).send(rowsOf(values(batchId)), { batchId });
    expect(await valuesIn(store)).toEqual(values(2));
  });

  test("of 150 rows, one with 40,000 characters is refused, and the next batch runs", async () => {
    const store = newStore();
    const sink = openSink(byId, store);
    const values = numbered(150).with(70, { id: "long", text: "x".repeat(40_000) });
    const committed = await sink.commit(rowsOf(values));
    const reason = 'the column "text" holds 40000 characters, and a table takes 32768';
    expect(committed.refused).toEqual([{ uid: "hub/0/70", reason }]);
    expect(await sink.deliver(committed)).toEqual([]);
    expect(await keysIn(store)).toHaveLength(149);
    await sink.send(rowsOf([{ id: "next" }]), { batchId: 2 });
    expect(await keysIn(store)).toHaveLength(150);
  });

  test("of two outputs for one row in a batch, the later wins", async () => {
    const store = newStore();
    const rows = rowsOf([{ id: "a", n: 1 }, { id: "b" }, { id: "a", n: 2 }]);
    expect(await openSink(byId, store).send(rows)).toEqual([]);
    expect(await valuesIn(store)).toEqual([{ id: "a", n: 2 }, { id: "b" }]);
  });

  test("large rows are split over requests of under 4 MiB", async () => {
    const store = watch(newStore());
    const values = numbered(30).map((row) => ({ ...row, text: "東".repeat(32_000) }));
    expect(await openSink(byId, store).send(rowsOf(values))).toEqual([]);
    expect(store.calls).toEqual(["transact", "transact"]);
    expect(await valuesIn(store)).toEqual(values);
  });

  test("rows named by uid share transactions, sort by time, and need no read", async () => {
    const store = watch(newStore());
    const sink = openSink(tableSink("Rows"), store);
    const committed = await sink.commit(
      rowsOf(numbered(250), (_, i) => ({ timeMs: T0 - i * 1000 })),
    );
    await sink.deliver(committed);
    expect(store.calls).toEqual(["transact", "transact", "transact"]);
    await Promise.all([sink.deliver(committed), sink.deliver(committed)]);
    expect(await valuesIn(store)).toEqual(numbered(250).toReversed());
    expect((await keysIn(store)).at(-1)).toMatch(
      /^2026-01-31\|0 2026-01-31T06:00:00.000Z\|app\|hub\^2F0\^2F0\|[\da-f]{16}$/,
    );
  });

  test("a replay lands on its old row, and another event with the same uid does not", async () => {
    const store = newStore();
    const { send } = openSink(tableSink("Rows"), store);
    await send(rowsOf([{ n: 1 }]));
    await send(rowsOf([{ n: 1 }]), { generation: 2, batchId: 9, sink: "renamed" });
    expect(await keysIn(store)).toHaveLength(1);
    await send(rowsOf([{ n: 1 }]), { pipeline: "other" });
    await send(rowsOf([{ n: 2 }]), { generation: 3 });
    await send(
      rowsOf([{ n: 1 }], () => ({ timeMs: T0 + 1 })),
      { generation: 4 },
    );
    expect(await keysIn(store)).toHaveLength(4);
  });

  describe("results of windows", () => {
    const result = (key, minutes, branch = "") => ({
      identity: { key, windowStartMs: T0, windowEndMs: T0 + minutes * 60_000, branch },
    });
    const results = [result("ORD", 1), result("ORD", 1, ".1"), result("SFO", 1), result("ORD", 2)];
    const rows = rowsOf(numbered(4), (_, i) => results[i]);
    const span = (minutes) => `2026-01-31T06:00:00.000Z|2026-01-31T06:0${minutes}:00.000Z`;

    test("get one table partition per window", async () => {
      const store = watch(newStore());
      await openSink(tableSink("Rows"), store).send(rows);
      expect(store.calls).toEqual(["transact", "transact"]);
      const [one, two] = [span(1), span(2)];
      expect(await keysIn(store)).toEqual([
        `${one} ORD`,
        `${one} ORD^b.1`,
        `${one} SFO`,
        `${two} ORD`,
      ]);
      expect((await decoded(store)).map(({ rowKey }) => rowKey)).toEqual([
        "ORD",
        "ORD",
        "SFO",
        "ORD",
      ]);
    });

    test("stay apart under the user's partition key", async () => {
      const store = newStore();
      await openSink(tableSink("Rows", { partitionKey: () => "mine" }), store).send(rows);
      expect(await keysIn(store)).toHaveLength(4);
      expect(await keysIn(store)).toContain(`mine ${span(2)}|ORD`);
    });
  });

  describe.each([
    ["keyed rows", byId],
    ["rows named by uid", tableSink("Rows")],
  ])("%s that the service refuses", (_, sink) => {
    test.each([
      ["names the row", (index) => index],
      ["names none", () => undefined],
      ["names the wrong one", () => 0],
    ])("are isolated when it %s", async (_, blame) => {
      const store = newStore();
      const picky = watch(store, {
        async transact(writes) {
          const index = writes.findIndex(({ row }) => row.cells.bad);
          if (index < 0) return store.transact(writes);
          return { kind: "refused", index: blame(index), reason: "InvalidInput" };
        },
      });
      const values = numbered(12).map((row, i) => ({ ...row, bad: i === 3 || i === 8 }));
      const reason = "the table refused the row: InvalidInput";
      expect(await openSink(sink, picky).send(rowsOf(values))).toEqual(
        [3, 8].map((i) => ({ uid: `hub/0/${i}`, code: "ROW_REFUSED", reason, value: values[i] })),
      );
      expect(await keysIn(store)).toHaveLength(10);
    });
  });
});

const wide = (count, value) =>
  Object.fromEntries(Array.from({ length: count }, (_, i) => [`c${i}`, value]));
const cycle = {};
cycle.self = cycle;

test.each([
  ["no key", { id: undefined }, "rowKey failed: the key is undefined"],
  ["a key callback that throws", null, "rowKey failed: Cannot read"],
  ["a key over the limit", { id: "k".repeat(9000) }, "over the limit of 8192"],
  ["too many columns, counting ours", { id: "a", ...wide(249, 1) }, "253 columns"],
  ["over 1 MiB", { id: "a", ...wide(17, "x".repeat(32_000)) }, "a table takes 1048576"],
  ["too many bytes", { id: "a", bytes: new Uint8Array(70_000) }, "70000 bytes"],
  ["a function", { id: "a", run: () => 1 }, 'the field "run" holds a function'],
  ["a cycle", { id: "a", cycle }, "a cycle"],
])("a row with %s is refused alone, before the commit", async (_, bad, reason) => {
  const store = new MemoryTableStore();
  const sink = openSink(byId, store);
  const committed = await sink.commit(rowsOf([bad, { id: "good" }]));
  expect(committed.refused).toEqual([{ uid: "hub/0/0", reason: expect.stringContaining(reason) }]);
  await sink.deliver(committed);
  expect(await valuesIn(store)).toEqual([{ id: "good" }]);
  expect((await sink.commit(rowsOf([bad]))).logged).toBeUndefined();
});

test("at most eight transactions run at once", async () => {
  const store = new MemoryTableStore();
  let [running, most] = [0, 0];
  const counting = watch(store, {
    transact(writes) {
      most = Math.max(most, ++running);
      return store.transact(writes).finally(() => running--);
    },
  });
  await openSink(tableSink("Rows", { partitionKey: (r) => r.id }), counting).send(
    rowsOf(numbered(40)),
  );
  expect(most).toBe(8);
});

test("logged output of format 1 is written out, and a newer format stops the shard", async () => {
  const store = new MemoryTableStore();
  const sink = openSink(byId, store);
  const committed = await sink.commit(
    rowsOf([
      { id: "a", n: 1 },
      { id: "b", n: 2 },
    ]),
  );
  const rows = [
    ["a", "hub/0/0", 0, "a", 1],
    ["b", "hub/0/1", 0, "b", 2],
  ];
  const logged = { format: 1, layouts: [["id", "n"]], transactions: [["all", true, rows]] };
  expect(unpack(committed.logged)).toEqual(logged);
  await sink.deliver(committed);
  expect((await store.get("all", "b")).cells).toEqual({
    ...{ id: "b", n: 2 },
    ...{ onceflow_owner: "app/hub/0", onceflow_generation: 1n, onceflow_batch: 1n },
  });
  const newer = { ...committed, logged: pack({ format: 3 }, "") };
  await expect(sink.deliver(newer)).rejects.toThrow("FORMAT_TOO_NEW");
});

test("the sink names itself and its table, and takes no result whose rows can vanish", () => {
  const sink = tableSink("Rows", { connection: "Results" });
  expect(sink.name).toBe("table:Rows");
  expect(sink.resources).toEqual([{ kind: "table", name: "Rows", connection: "Results" }]);
  expect(sink.check({ emit: "complete", keyed: true, rowsCanVanish: false })).toBeUndefined();
  expect(sink.check({ emit: "complete", keyed: true, rowsCanVanish: true })).toMatch(
    "never deletes",
  );
});

test.each([
  ["my-table", {}],
  ["Tables", {}],
  [undefined, {}],
  ["Rows", null],
  ["Rows", { rowkey: () => "a" }],
  ["Rows", { rowKey: "id" }],
  ["Rows", { partitionKey: async () => "a" }],
  ["Rows", { name: "" }],
  ["Rows", { connection: "AccountName=a;AccountKey=b" }],
])("tableSink(%j, %j) is refused at once", (table, options) => {
  expect(() => tableSink(table, options)).toThrow("INVALID_PIPELINE");
});
