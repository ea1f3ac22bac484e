import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { blobReference, consoleSink, pipeline, tableReference, tableSink } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { ManualClock } from "../../src/testing/manual-clock.js";
import { keyIdOf } from "../../src/values/key.js";
import { openSink, rowsOf, useStores, watch } from "../sinks/storage-harness.js";

const stores = useStores();
const quiet = { warn() {} };
const servicesWith = (store) => ({
  ...{ clock: new ManualClock(0), logger: quiet },
  ...{ blobs: () => store, table: () => store },
});
const load = (reference, services) => reference.definition.rows(services);
const prices = (options?) => blobReference("ref", "prices", { key: (row) => row.sku, ...options });

async function put(store, content) {
  await store.delete("prices");
  await store.create("prices", Buffer.from(content));
  return store;
}

describe.each(stores.blobs)("a blob in %s", (_name, open) => {
  test("is read once by all shards, and again only when it is due and has changed", async () => {
    const raw = await put(open(), "sku,price\na,1\n");
    const store = watch(raw);
    const [reference, services] = [prices({ refresh: "1m" }), servicesWith(store)];
    const [first, second] = await Promise.all([
      load(reference, services),
      load(reference, services),
    ]);
    expect(second).toBe(first);
    services.clock.advance(60_000);
    expect(await load(reference, services)).toBe(first);
    expect(store.calls).toEqual(["stat", "read", "stat"]);

    await put(raw, "sku,price\na,2\n");
    expect((await load(reference, services)).get("a").price).toBe(1);
    expect((await load(reference, servicesWith(raw))).get("a").price).toBe(2);
    services.clock.advance(60_000);
    expect((await load(reference, services)).get("a").price).toBe(2);

    await raw.delete("prices");
    services.clock.advance(60_000);
    await expect(load(reference, services)).rejects.toThrow(/does not exist/);
  });
});

const inMemory = async (content) => servicesWith(await put(stores.blobs[0][1](), content));

test.each([
  '[{"sku":"a","price":1.5},{"sku":null},{"sku":"b","price":2}]',
  gzipSync('{"sku":"a","price":1.5}\n{"sku":"b","price":2}\n'),
  "\ufeffsku;price\r\na;1,5\r\nb;2\r\n",
])("JSON, JSON Lines and CSV give the same rows (%#)", async (content) => {
  expect([...(await load(prices(), await inMemory(content))).values()]).toEqual([
    { sku: "a", price: 1.5 },
    { sku: "b", price: 2 },
  ]);
});

test.each([
  ["", {}, /no rows.*allowEmpty/],
  ['[{"sku":"a"},{"sku":', {}, /never closed.*the option format/],
  ["sku,price\na,1\nb\nc,3\n", {}, /line 3: the CSV row has 1 cell/],
  ["sku,price\na,1\na,2\n", {}, /line 3 has the key of an earlier row/],
  ["SKU,price\na,1\n", {}, /no row has a key.*fields: SKU, price/],
  ['{"sku":{}}', {}, /line 1 has no usable key/],
  ["sku,price\na,1\n", { maxBytes: 5 }, /over the limit of 5 bytes/],
  [gzipSync(`{"sku":"${"a".repeat(5000)}"}`), { maxBytes: 500 }, /over the limit of 500 bytes/],
])("a doubtful blob gives no rows at all (%#)", async (content, options, message) => {
  await expect(load(prices(options), await inMemory(content))).rejects.toThrow(message);
});

test("duplicates and emptiness can be allowed", async () => {
  const last = await load(prices({ onDuplicate: "last" }), await inMemory("sku,n\na,1\na,2\n"));
  expect(last.get("a").n).toBe(2);
  expect((await load(prices({ allowEmpty: true }), await inMemory("[]"))).size).toBe(0);
});

describe.each(stores.tables)("a table in %s", (_name, open) => {
  test("gives a table sink's rows under their own keys, and other rows under their text", async () => {
    const store = open();
    const values = [7, "7", "a/b", "x".repeat(2000), ["a", 1]].map((id) => ({
      ...{ id, timestamp: new Date(5), "a-b": NaN, nested: { big: 2n ** 70n }, none: null },
    }));
    await openSink(tableSink("Rows", { rowKey: (row) => row.id }), store).send(rowsOf(values));
    const row = { partitionKey: "p", rowKey: "~n7^2F", cells: { plain: true } };
    await store.transact([{ kind: "upsert", row }]);

    const rows = await load(tableReference("Rows"), servicesWith(store));
    expect(values.map(({ id }) => rows.get(keyIdOf(id)))).toEqual(values);
    expect(rows.get(keyIdOf("~n7^2F"))).toEqual({ plain: true });
    const byBoth = tableReference("Rows", { key: (_, k) => [k.partitionKey, k.rowKey].flat() });
    expect((await load(byBoth, servicesWith(store))).has(keyIdOf(["p", "~n7^2F"]))).toBe(true);
    await expect(
      load(tableReference("Rows", { maxBytes: 100 }), servicesWith(store)),
    ).rejects.toThrow(/over the limit/);
  });

  test("that does not exist is a failure", async () => {
    await expect(load(tableReference("Rows"), servicesWith(open()))).rejects.toThrow(/no rows/);
  });
});

test("a query that fails halfway is not kept", async () => {
  let queries = 0;
  async function* query() {
    yield { partitionKey: "p", rowKey: "a", cells: {} };
    if (++queries === 1) throw new Error("down");
    yield { partitionKey: "p", rowKey: "b", cells: {} };
  }
  const [reference, services] = [tableReference("Rows"), servicesWith({ query })];
  await expect(load(reference, services)).rejects.toThrow("down");
  expect([...(await load(reference, services)).keys()]).toEqual(["a", "b"]);
});

test("events wait out a bad refresh, and a committed result outlives a change", async () => {
  const run = testPipeline(
    pipeline("priced", (p) => {
      p.eventHub("orders")
        .lookup(
          prices({ refresh: "1m" }),
          (order) => order.sku,
          (_, row) => row?.price ?? null,
        )
        .to(consoleSink());
    }),
    { skipSinks: ["console"] },
  );
  await run.putBlob("ref", "prices", "sku,price\na,1\n");
  run.crashOnce("after-commit");
  await run.deliver([{ sku: "a" }, { sku: "z" }]);
  await run.putBlob("ref", "prices", "sku,price\na,2\n");
  await run.deliver([{ sku: "a" }]);
  await run.putBlob("ref", "prices", '[{"sku":"a","price":3},');
  await run.advance("1m");
  await expect(run.deliver([{ sku: "a" }])).rejects.toThrow(/STEP_FAILED/);
  await run.putBlob("ref", "prices", "sku,price\na,4\n");
  await run.deliver();
  expect([run.crashes, run.rows(), run.deadLetters()]).toEqual([1, [1, null, 2, 4], []]);
});

test.each([
  [() => tableReference("a-b"), /table's name/],
  [() => tableReference("Rows", { refesh: "1m" }), /no option "refesh"/],
  [() => blobReference("ref", "a/../b", { key: String }), /blob's name/],
  [() => blobReference("ref", "a", {}), /key: expected a function/],
  [() => prices({ delimiter: "::" }), /the option delimiter must be one character/],
])("a reference that cannot work is refused when it is defined (%#)", (define, message) => {
  expect(define).toThrow(message);
});
