import { gunzipSync } from "node:zlib";
import { parquetReadObjects } from "hyparquet";
import { blobSink, count, foreachBatch, pipeline, tableSink, tumbling } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { atEveryVisit, storeWorld } from "./crash-harness.js";
import { openSink, rowsOf, useStores } from "./storage-harness.js";

const { blobs } = useStores();

const rare = (sink, isWindowed = false) =>
  pipeline("rare", (p) => {
    const keyed = p
      .eventHub("words")
      .filter((e) => e.word !== "ignored")
      .keyBy((e) => e.word, { partitioned: true });
    (isWindowed ? keyed.window(tumbling("1d")) : keyed)
      .aggregate("counts", { n: count() }, { emit: "complete" })
      .filter((row) => row.n < 3)
      .map(({ key, n }) => ({ key, n }))
      .to(sink);
  });
const words = (...list) => list.map((word) => ({ word }));
const textOf = (bytes) => Buffer.from(bytes).toString();

test.each([
  ["JSON Lines", {}, textOf, ""],
  ["gzip", { gzip: true }, (bytes) => textOf(gunzipSync(bytes)), ""],
  ["CSV", { format: "csv" }, textOf, ""],
  ["CSV with columns", { format: "csv", columns: ["key", "n"] }, textOf, "key,n\r\n"],
  ...[undefined, { key: "string", n: "number" }].map((columns) => [
    `Parquet with columns ${JSON.stringify(columns)}`,
    { format: "parquet", columns },
    (bytes) => parquetReadObjects({ file: new Uint8Array(bytes).buffer }),
    [],
  ]),
])(
  "a complete result that a filter empties leaves an empty blob: %s",
  async (_, options, read, empty) => {
    const world = storeWorld(rare(blobSink("out", options)), { partitions: 1, batchSize: 1 });
    const held = async () =>
      Promise.all((await world.blobs("out")).map(({ bytes }) => read(bytes)));
    world.send(words("a", "a"));
    await world.runProcess();
    expect(await held()).not.toEqual([empty]);
    world.send(words("a", "a", "a"));
    await world.runProcess();
    expect(await held()).toEqual([empty]);
  },
);

test.each(["before-commit", "after-commit", "after-sink-write"])(
  "the blob of a windowed result ends empty after a crash %s",
  (point) =>
    atEveryVisit(async (skip) => {
      const world = storeWorld(rare(blobSink("out"), true), { partitions: 1, batchSize: 1 });
      world.send(words("a", "a", "a"));
      const crashed = await world.runProcess(point, skip);
      await world.recover();
      expect((await world.blobs("out")).map(({ bytes }) => bytes.length)).toEqual([0]);
      return crashed;
    }),
);

test("a batch that does not change the result leaves its blob alone", async () => {
  const world = storeWorld(rare(blobSink("out")), { partitions: 1 });
  world.send(words("a"));
  await world.runProcess();
  const before = await world.blobs("out");
  world.send(words("ignored"));
  await world.runProcess();
  expect(await world.blobs("out")).toEqual(before);
  expect(textOf(before[0].bytes)).toBe('{"key":"a","n":1}\n');
});

describe.each(blobs)("on %s", (_, createStore) => {
  test("a result whose rows are all refused is empty, and stays so after a resend", async () => {
    const store = createStore();
    const options = { format: "csv", columns: { n: "number" } };
    const open = (more) => openSink(blobSink("out", more), store, { emit: "complete" });
    const old = await open().commit(rowsOf([1]));
    await open().deliver(old);
    await open().send([], { batchId: 2 });
    await open().deliver(old);
    expect((await store.read("app/blob.out/hub-0000.jsonl")).bytes).toHaveLength(0);

    await open(options).send(rowsOf([{ n: 1 }]));
    expect(await open(options).send(rowsOf([{ n: "x" }]), { batchId: 2 })).toHaveLength(1);
    expect(textOf((await store.read("app/blob.out/hub-0000.csv")).bytes)).toBe("n\r\n");
  });
});

test.each([
  [{}, [1, 1]],
  [{ takesEmptyResults: true }, [1, 1, 0]],
])("foreachBatch with %j is called with %j rows", async (options, expected) => {
  const sizes = [];
  const sink = foreachBatch((rows) => void sizes.push(rows.length), options);
  await testPipeline(rare(sink), { batchSize: 1 }).deliver(words("a", "a", "ignored", "a"));
  expect(sizes).toEqual(expected);
});

test.each([
  ["loses a row", words("a", "b", "a", "a", "b", "b"), 1],
  ["loses its only row", words("a", "a", "a"), 1],
  ["only grows", words("a", "b", "ignored", "a"), 0],
])("a table whose complete result %s", async (_, events, warnings) => {
  const world = storeWorld(rare(tableSink("Rare")), { partitions: 1, batchSize: 1 });
  const messages = [];
  world.services.logger.warn = (message) => messages.push(message);
  world.send(events);
  await world.runProcess();
  expect(messages).toEqual(Array(warnings).fill(expect.stringContaining('emit: "changes"')));
});
