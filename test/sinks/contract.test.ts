import { blobSink, isTombstone, tableSink } from "onceflow";
import { sinkContract } from "onceflow/testing";
import { describe, test } from "vitest";
import { valueOf } from "../../src/sinks/table/cells.js";
import { collect } from "../contracts/blob-store-contract.js";
import { resultOf } from "./change-harness.js";
import { useStores } from "./storage-harness.js";

const { tables, blobs } = useStores();

function describeContract(title, sink, emit, createStore, read) {
  let store;
  const open = (_, shape) => sink.open({ table: () => store, blobs: () => store }, shape);
  const checks = sinkContract({
    emit,
    sink: () => ((store = createStore()), { ...sink, open }),
    row: (id, version) => ({ id, version }),
    readBack: () => read(store),
  });
  describe(`${title}, ${emit}`, () => {
    for (const { name, run } of checks) test(name, run);
  });
}

const readTable = async (store) =>
  (await collect(store.query())).flatMap(({ cells }) => (isTombstone(cells) ? [] : valueOf(cells)));

async function readBlobs(store) {
  let text = "";
  for await (const { name } of store.list("")) text += Buffer.from((await store.read(name)).bytes);
  return (text.match(/.+/g) ?? []).map((line) => JSON.parse(line));
}

for (const [kind, createStore] of tables) {
  for (const emit of ["append", "update", "changes"]) {
    describeContract(`tableSink on ${kind}`, tableSink("Rows"), emit, createStore, readTable);
  }
}

for (const [kind, createStore] of tables) {
  const sink = tableSink("Rows", { partitionKey: ({ id }) => id % 2, rowKey: ({ id }) => id });
  describeContract(`tableSink with keys on ${kind}`, sink, "changes", createStore, readTable);
}

for (const [kind, createStore] of blobs) {
  describeContract(
    `blobSink on ${kind}`,
    blobSink("files"),
    "changes",
    createStore,
    async (store) => resultOf(await readBlobs(store)),
  );
  for (const emit of ["append", "complete"]) {
    describeContract(`blobSink on ${kind}`, blobSink("files"), emit, createStore, readBlobs);
  }
}
