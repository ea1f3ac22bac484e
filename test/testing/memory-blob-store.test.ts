import { expect, test } from "vitest";
import { MemoryBlobStore } from "../../src/testing/memory-blob-store.js";
import { describeBlobStoreContract } from "../contracts/blob-store-contract.js";

describeBlobStoreContract("memory", () => new MemoryBlobStore(Date));

const byte = new Uint8Array(1);

test("the service's time rises even when the clock stands still", async () => {
  let now = 1000;
  const store = new MemoryBlobStore({ now: () => now });
  expect([await store.serviceTimeMs(), await store.serviceTimeMs()]).toEqual([1000, 1001]);
  now = 5000;
  expect(await store.serviceTimeMs()).toBe(5000);
});

test("an append blob takes 50,000 blocks", async () => {
  const store = new MemoryBlobStore(Date);
  await store.createAppendable("log");
  for (let at = 0; at < 50_000; at++) await store.append("log", byte, at);
  await expect(store.append("log", byte, 50_000)).rejects.toThrow("50000 blocks");
  expect((await store.stat("log")).size).toBe(50_000);
});

test("names and metadata that the service refuses are refused", async () => {
  const store = new MemoryBlobStore(Date);
  for (const name of ["", "a.", "a/", "a\tb", "a/../b", "x".repeat(1025), `${"a/".repeat(254)}a`]) {
    await expect(store.create(name, byte)).rejects.toThrow("not a legal blob name");
  }
  for (const metadata of [{ "a-b": "x" }, { a: "é" }, { a: "x".repeat(8192) }]) {
    await expect(store.create("a", byte, { metadata })).rejects.toThrow("metadata");
  }
});
