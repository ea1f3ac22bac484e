import { expect, test } from "vitest";
import { MemoryTableStore } from "../../src/testing/memory-table-store.js";
import { describeTableStoreContract } from "../contracts/table-store-contract.js";

describeTableStoreContract("memory", () => new MemoryTableStore());

const columns = (count, value) =>
  Object.fromEntries(Array.from({ length: count }, (_, i) => [`c${i}`, value]));
const upsert = (cells, rowKey = "a") => ({
  kind: "upsert",
  row: { partitionKey: "p", rowKey, cells },
});
const kindOf = async (...writes) => (await new MemoryTableStore().transact(writes)).kind;

test.each([
  ["columns", columns(252, 1), columns(253, 1)],
  ["a dash in a name", { a_b: 1 }, { "a-b": 1 }],
  ["a leading digit", { x1: 1 }, { "1x": 1 }],
  ["a name's length", { ["n".repeat(255)]: 1 }, { ["n".repeat(256)]: 1 }],
  ["Int64", { n: -(2n ** 63n) }, { n: 2n ** 63n }],
  ["early dates", { d: new Date("1601-01-01Z") }, { d: new Date("1600-12-31Z") }],
  ["late dates", { d: new Date("9999-12-31Z") }, { d: new Date("+010000-01-01T00:00Z") }],
  ["text", { t: "x".repeat(32_768) }, { t: "x".repeat(32_769) }],
  ["bytes", { b: new Uint8Array(65_536) }, { b: new Uint8Array(65_537) }],
  ["a row's size", columns(15, "x".repeat(32_768)), columns(16, "x".repeat(32_768))],
])("the service's rule on %s holds", async (_, within, beyond) => {
  expect([await kindOf(upsert(within)), await kindOf(upsert(beyond))]).toEqual([
    "written",
    "refused",
  ]);
});

test("a transaction holds under 4 MiB", async () => {
  const writes = Array.from({ length: 9 }, (_, i) =>
    upsert(columns(15, "x".repeat(32_768)), `${i}`),
  );
  expect([await kindOf(...writes.slice(1)), await kindOf(...writes)]).toEqual([
    "written",
    "refused",
  ]);
});
