import { blobSink, tableSink } from "onceflow";
import { sinkContract } from "onceflow/testing";
import { describe, test } from "vitest";
import { valueOf } from "../../src/sinks/table/cells.js";
import { collect } from "../contracts/blob-store-contract.js";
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
  (await collect(store.query())).map(({ cells }) => valueOf(cells));

async function readBlobs(store) {
  let text = "";
  for await (const { name } of store.list("")) text += Buffer.from((await store.read(name)).bytes);
  return (text.match(/.+/g) ?? []).map((line) => JSON.parse(line));
}

for (const [kind, createStore] of tables) {
  for (const emit of ["append", "update"]) {
    describeContract(`tableSink on ${kind}`, tableSink("Rows"), emit, createStore, readTable);
  }
}

for (const [kind, createStore] of blobs) {
  for (const emit of ["append", "complete"]) {
    describeContract(`blobSink on ${kind}`, blobSink("files"), emit, createStore, readBlobs);
  }
}
