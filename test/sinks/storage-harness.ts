import { afterAll, beforeAll } from "vitest";
import { AzureBlobStore } from "../../src/azure/blob-store.js";
import { AzureTableStore } from "../../src/azure/table-store.js";
import { startAzurite } from "../../src/local/azurite.js";
import { MemoryBlobStore } from "../../src/testing/memory-blob-store.js";
import { MemoryTableStore } from "../../src/testing/memory-table-store.js";
import { pack, unpack } from "../../src/values/pack.js";

export const T0 = Date.UTC(2026, 0, 31, 6);

/** Starts an Azurite for this test file, and gives makers of fresh stores of each kind. */
export function useStores() {
  let azurite;
  let count = 0;
  beforeAll(async () => void (azurite = await startAzurite()));
  afterAll(() => azurite?.close());
  return {
    connectionString: () => azurite.connectionString,
    tables: [
      ["memory", () => new MemoryTableStore()],
      ["Azurite", () => new AzureTableStore(`Rows${count++}`, azurite)],
    ],
    blobs: [
      ["memory", () => new MemoryBlobStore(Date)],
      ["Azurite", () => new AzureBlobStore(`files${count++}`, azurite)],
    ],
  };
}

export const rowsOf = (values, more?) =>
  values.map((value, i) => ({ value, uid: `hub/0/${i}`, timeMs: T0, ...more?.(value, i) }));

/** One process's view of a sink, driven as the engine drives it. */
export function openSink(sink, store, shape = {}) {
  const writer = sink.open(
    { table: () => store, blobs: () => store },
    { emit: "append", keyed: false, rowsCanVanish: false, ...shape },
  );
  const commit = async (rows, overrides = {}) => {
    const batch = {
      ...{ pipeline: "app", sink: sink.name, generation: 1, stage: "hub", partition: "0" },
      ...{ batchId: 1, batchTimeMs: T0, fromSequenceNumber: 0, throughSequenceNumber: 0 },
      ...overrides,
    };
    const refused = [];
    const refuse = ({ uid }, reason) => refused.push({ uid, reason });
    const prepared = await writer.prepare(rows, { ...batch, refuse });
    return { batch, refused, logged: prepared && pack(prepared, "the output") };
  };
  const deliver = async ({ logged, batch }, signal?) =>
    (logged && (await writer.write(unpack(logged), { ...batch, isReplay: false, signal }))) ?? [];
  /** Gives the rows that either half refused. */
  const send = async (rows, overrides = {}) => {
    const committed = await commit(rows, overrides);
    return [...committed.refused, ...(await deliver(committed))];
  };
  return { commit, deliver, send };
}

/** The same store, with its calls listed in `calls` and some methods swapped. */
export function watch(store, swapped = {}) {
  const calls = [];
  return new Proxy(store, {
    get: (_, name) =>
      name === "calls"
        ? calls
        : (...args) => (calls.push(name), (swapped[name] ?? store[name]).apply(store, args)),
  });
}

/** Holds a store's first call of `method` in flight until `release`. */
export function delayed(store, method) {
  let arrive, release;
  const arrived = new Promise((resolve) => (arrive = resolve));
  const released = new Promise((resolve) => (release = resolve));
  const held = async (...args) => (arrive(), await released, store[method](...args));
  return { store: watch(store, { [method]: held }), arrived, release };
}
