import { TableClient } from "@azure/data-tables";
import fc from "fast-check";
import { expect, test } from "vitest";
import { AzureTableStore } from "../../../src/azure/table-store.js";
import { decodeTableEntity, tableSink } from "../../../src/sinks/table/index.js";
import { MemoryTableStore } from "../../../src/testing/memory-table-store.js";
import { collect } from "../../contracts/blob-store-contract.js";
import { T0, openSink, rowsOf, useStores } from "../storage-harness.js";

const { connectionString } = useStores();
let count = 0;

/** Read back with the SDK alone, as a user would. */
function azuriteTable() {
  const name = `Trip${count++}`;
  const options = { allowInsecureConnection: true };
  const client = TableClient.fromConnectionString(connectionString(), name, options);
  const store = new AzureTableStore(name, { connectionString: connectionString() });
  return { store, client, entities: () => collect(client.listEntities()) };
}

/** This one enforces the limits that Azurite lets pass. */
function memoryTable() {
  const store = new MemoryTableStore();
  const flatten = ({ cells, ...keys }) => ({ ...keys, ...cells });
  return { store, entities: async () => (await collect(store.query())).map(flatten) };
}

const inOrder = (values) => rowsOf(values, (_, i) => ({ timeMs: T0 + i }));

test("awkward fields and values can all be read back, and a column keeps one type", async () => {
  const { store, client, entities } = azuriteTable();
  const values = [
    { timestamp: "mine", etag: "mine too", "a-b": 1, nested: { a: [1, { b: "c" }] }, n: 1, id: 1n },
    { nan: NaN, big: 5_000_000_000, n: 1.5, id: 2n ** 64n, when: new Date("1500-01-01Z") },
    { n: null, when: new Date(T0), PartitionKey: "x", onceflow_owner: "y", ["n".repeat(300)]: 1 },
    { edm: { value: "1", type: "Int64" }, map: new Map([[1n, new Set([new Date(0)])]]) },
    Object.fromEntries(Object.getOwnPropertyNames(Object.prototype).map((name) => [name, 1])),
    ...["text", 7, null, [1, 2], { value: 7 }, {}],
  ];
  expect(await openSink(tableSink("Rows"), store).send(inOrder(values))).toEqual([]);
  const found = await entities();
  expect(found.map((entity) => decodeTableEntity(entity).value)).toEqual(values);
  expect(found[0]).toMatchObject({
    timestamp_: "mine",
    a_u002Db: 1,
    nested: '{"a":[1,{"b":"c"}]}',
  });
  expect(found.slice(0, 3).map(({ id, when }) => [id, when])).toEqual([
    [1n, undefined],
    [undefined, undefined],
    [undefined, new Date(T0)],
  ]);

  // The SDK hides the difference between 1 and 1.0, so look at the response itself.
  let body = "";
  await collect(client.listEntities({ onResponse: (response) => (body += response.bodyAsText) }));
  expect(body.match(/"(?:n|big)":[^,}]+/g)).toEqual(['"n":1.0', '"big":5000000000.0', '"n":1.5']);
});

test("an object with toJSON is stored as what that gives", async () => {
  const { store, entities } = memoryTable();
  await openSink(tableSink("Rows"), store).send(rowsOf([{ price: { toJSON: () => "1.10" } }]));
  expect(decodeTableEntity((await entities())[0]).value).toEqual({ price: "1.10" });
});

const pieces = [
  ..."^~%/\\#?',=|_{} \t\0\x7f\u2028é東😀-.$7eb",
  "\ud800",
  "\udc00",
  "^2F",
  "u002D",
  "RowKey",
];
const text = fc.oneof(
  fc.array(fc.constantFrom(...pieces), { maxLength: 6 }).map((parts) => parts.join("")),
  fc.string({ unit: "binary", maxLength: 6 }),
  fc.constantFrom(
    "timestamp",
    "etag_",
    "__proto__",
    "onceflow_notes",
    "odata.etag",
    "toString",
    "_",
  ),
);
const longText = fc.tuple(text, fc.nat(30)).map(([t, n]) => `${"😀".repeat(225 + n)}${t}`);
const date = fc.date({ noInvalidDate: true });
const keyPart = fc.oneof(
  text,
  text,
  longText,
  fc.integer(),
  fc.bigInt(),
  fc.boolean(),
  date,
  fc.constant(null),
);
const key = fc.oneof(keyPart, keyPart, fc.array(keyPart, { maxLength: 3 }));
const cell = fc.oneof(
  ...[
    text,
    fc.double(),
    fc.bigInt(),
    fc.bigInt(-9n, 9n),
    fc.boolean(),
    fc.date(),
    fc.constant(null),
  ],
  ...[fc.date({ min: new Date(0), max: new Date(T0) }), fc.uint8Array({ maxLength: 8 })],
);
const record = (item) => fc.dictionary(text, item, { maxKeys: 6, noNullPrototype: true });
const nested = fc.oneof(cell, cell, record(cell), fc.array(cell, { maxLength: 3 }));
const row = fc.tuple(key, fc.oneof(record(nested), record(nested), nested));

test.each([
  ["memory", memoryTable, 500],
  ["Azurite", azuriteTable, 60],
])("any keys and values round-trip on %s", async (_, newTable, numRuns) => {
  const distinct = fc.uniqueArray(row, { minLength: 1, selector: ([k]) => fc.stringify(k) });
  const property = fc.asyncProperty(key, distinct, async (partitionKey, rows) => {
    const { store, entities } = newTable();
    // The second batch replaces each row, which puts its keys in a URL.
    for (const batchId of [1, 2]) {
      const rowKeys = rows.map(([rowKey]) => rowKey);
      const sink = tableSink("Rows", {
        partitionKey: () => partitionKey,
        rowKey: () => rowKeys.shift(),
      });
      const values = rows.map(([, value]) => (batchId === 1 ? {} : value));
      expect(await openSink(sink, store).send(rowsOf(values), { batchId })).toEqual([]);
    }
    const found = (await entities()).map(decodeTableEntity);
    expect(found).toHaveLength(rows.length);
    for (const [rowKey, value] of rows)
      expect(found).toContainEqual({ partitionKey, rowKey, value });
  });
  await fc.assert(property, { seed: 20260131, numRuns });
});
