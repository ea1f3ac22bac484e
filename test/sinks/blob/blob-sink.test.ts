import { gunzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { blobSink } from "../../../src/sinks/blob/index.js";
import { MemoryBlobStore } from "../../../src/testing/memory-blob-store.js";
import { pack, unpack } from "../../../src/values/pack.js";
import { collect } from "../../contracts/blob-store-contract.js";
import { delayed, openSink, rowsOf, useStores, watch } from "../storage-harness.js";

const stores = useStores();
const NAME = "hub-0000-0000000000000001-000000000001";
const namesIn = async (store) => (await collect(store.list(""))).map(({ name }) => name);
const bytesIn = async (store) =>
  Promise.all((await namesIn(store)).map(async (name) => (await store.read(name)).bytes));
const textsIn = async (store) => (await bytesIn(store)).map(String);

describe.each(stores.blobs)("on %s", (_, newStore) => {
  test.each([
    ["hour", ["2026-01-31/23/", "2026-02-01/00/"], ["0\n2\n", "1\n"]],
    [undefined, ["2026-01-31/", "2026-02-01/"], ["0\n2\n", "1\n"]],
    ["none", [""], ["0\n1\n2\n"]],
  ])("a batch that spans midnight, by %s: a resend adds nothing", async (by, folders, texts) => {
    const store = newStore();
    const sink = blobSink("archive", { partitionBy: by, prefix: "raw/a b/" });
    const rows = rowsOf([0, 1, 2], (n) => ({ timeMs: Date.UTC(2026, 1, 1) + [-1, 0, -2][n] }));
    const committed = await openSink(sink, store).commit(rows);
    await Promise.all([1, 2].map(() => openSink(sink, store).deliver(committed)));
    const before = await collect(store.list(""));
    await openSink(blobSink("archive", { format: "csv" }), store).deliver(committed);
    expect(await collect(store.list(""))).toEqual(before);
    expect(await namesIn(store)).toEqual(
      folders.map((f) => `raw/a b/app/blob.archive/${f}${NAME}.jsonl`),
    );
    expect(await textsIn(store)).toEqual(texts);
  });

  test("names sort by generation and batch, and each costs one request", async () => {
    const store = watch(newStore());
    const { send } = openSink(blobSink("archive"), store);
    for (const [generation, batchId] of [
      [9, 9],
      [9, 10],
      [10, 1],
    ]) {
      await send(rowsOf([[generation, batchId]]), { generation, batchId });
    }
    expect(store.calls).toEqual(["create", "create", "create"]);
    expect(await textsIn(store)).toEqual(["[9,9]\n", "[9,10]\n", "[10,1]\n"]);
  });

  test("users' names cannot leave their folder or meet each other", async () => {
    const store = newStore();
    const long = "東".repeat(199);
    const names = [
      "..",
      "../x",
      "a/b",
      "a~2Fb",
      "a:b",
      "a.b",
      "a:",
      "a\\b?#%",
      `${long}a`,
      `${long}b`,
    ];
    const { send } = openSink(blobSink("archive", { prefix: "p".repeat(256) }), store);
    for (const name of names) await send(rowsOf([1]), { sink: name, stage: name });
    const paths = await namesIn(store);
    expect(paths).toHaveLength(names.length);
    for (const path of paths) expect(path).toMatch(/^p+\/app\/[\w~.-]+\/2026-01-31\/[\w~.-]+$/);
  });

  test("gzipped JSON Lines keep every digit, and a row with a cycle is refused alone", async () => {
    const store = newStore();
    const cycle = [];
    cycle.push(cycle);
    const values = [{ id: 9007199254740993n, at: new Date(0), text: "a\nb" }, cycle, undefined];
    const rows = rowsOf(values, (value) => (value === cycle ? { timeMs: 0 } : {}));
    expect(await openSink(blobSink("archive", { gzip: true }), store).send(rows)).toEqual([
      { uid: "hub/0/1", reason: expect.stringContaining("a cycle") },
    ]);
    expect(await namesIn(store)).toEqual([`app/blob.archive/2026-01-31/${NAME}.jsonl.gz`]);
    expect(String(gunzipSync((await bytesIn(store))[0]))).toBe(
      '{"id":9007199254740993,"at":"1970-01-01T00:00:00.000Z","text":"a\\nb"}\nnull\n',
    );
  });

  describe("a complete result", () => {
    const open = (store) => openSink(blobSink("archive"), store, { emit: "complete", keyed: true });
    const send = (sink, batchId, more = {}) => sink.send(rowsOf([batchId]), { batchId, ...more });

    test("is one blob per shard, replaced with one request", async () => {
      const store = watch(newStore());
      const sink = open(store);
      for (const batchId of [9, 10, 10, 9, 11]) await send(sink, batchId);
      expect(store.calls).toEqual(["stat", "create", "replace", "replace"]);
      await send(sink, 1, { partition: "1" });
      expect(await namesIn(store)).toEqual([0, 1].map((p) => `app/blob.archive/hub-000${p}.jsonl`));
      expect(await textsIn(store)).toEqual(["11\n", "1\n"]);
    });

    test("follows a reset, and never returns to the old generation", async () => {
      const store = newStore();
      const old = open(store);
      await send(old, 50);
      await send(open(store), 1, { generation: 2 });
      await send(old, 51);
      expect(await textsIn(store)).toEqual(["1\n"]);
    });

    test("does not go back for a delayed or racing writer", async () => {
      const store = newStore();
      await send(open(store), 1);
      const slow = delayed(store, "replace");
      const late = send(open(slow.store), 2);
      await slow.arrived;
      await Promise.all([4, 6, 3, 5].map((batchId) => send(open(store), batchId)));
      slow.release();
      await late;
      expect(await textsIn(store)).toEqual(["6\n"]);
    });

    test("survives a repeated request and a deleted blob", async () => {
      const store = newStore();
      const twice = async (...args) => (await store.replace(...args), store.replace(...args));
      const sink = open(watch(store, { replace: twice }));
      await send(sink, 1);
      await send(sink, 2);
      expect(await textsIn(store)).toEqual(["2\n"]);
      await store.delete((await namesIn(store))[0]);
      await send(sink, 3);
      expect(await textsIn(store)).toEqual(["3\n"]);
    });
  });
});

test("logged output has format 1, and a newer format stops the shard", async () => {
  const sink = openSink(blobSink("archive"), new MemoryBlobStore(Date));
  const committed = await sink.commit(rowsOf([1]));
  expect(unpack(committed.logged)).toEqual({
    ...{ format: 1, contentType: "application/x-ndjson", replaces: false },
    files: [[`app/blob.archive/2026-01-31/${NAME}.jsonl`, Buffer.from("1\n")]],
  });
  const newer = { ...committed, logged: pack({ format: 2 }, "") };
  await expect(sink.deliver(newer)).rejects.toThrow("FORMAT_TOO_NEW");
});

test("the sink names its container, and a complete result takes no date folders", () => {
  const sink = blobSink("archive");
  const complete = { emit: "complete", keyed: true, rowsCanVanish: true };
  expect(sink.resources).toEqual([
    { kind: "container", name: "archive", connection: "AzureWebJobsStorage" },
  ]);
  expect(sink.check(complete)).toBeUndefined();
  expect(blobSink("archive", { partitionBy: "day" }).check(complete)).toMatch("Remove partitionBy");
});

test.each([
  ["Archive", {}],
  ["archive", { fromat: "csv" }],
  ["archive", { format: "xml" }],
  ["archive", { partitionBy: "week" }],
  ["archive", { gzip: "yes" }],
  ...["../up", "/root", "a//b", "a\\b", 7].map((prefix) => ["archive", { prefix }]),
  ["archive", { columns: ["a"] }],
  ...[[], ["a", "a"], [1], { a: "int" }, "a", null].map((columns) => [
    "archive",
    { format: "csv", columns },
  ]),
])("blobSink(%j, %j) is refused at once", (container, options) => {
  expect(() => blobSink(container, options)).toThrow("INVALID_PIPELINE");
});
