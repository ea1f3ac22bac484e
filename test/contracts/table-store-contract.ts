import { describe, expect, test } from "vitest";
import type { TableStore } from "../../src/ports/table-store.js";
import { collect } from "./blob-store-contract.js";

const row = (rowKey: string, cells = {}, partitionKey = "p") => ({ partitionKey, rowKey, cells });
const upsert = (...args) => ({ kind: "upsert", row: row(...args) });
const create = (...args) => ({ kind: "create", row: row(...args) });
const replace = (etag, ...args) => ({ kind: "replace", row: row(...args), etag });
const keysOf = async (rows) => (await collect(rows)).map(({ rowKey }) => rowKey);

const ODD_KEYS = [
  ...["it's", "''", "'", "x') or ('1' eq '1", "100%", "a%2Fb", "%25", "a+b", "a b", " a "],
  ...["a&b=c", "zürich-東京", "😀", "{a}", '"', "a\u2028b", "$&", "..", "", "東".repeat(512)],
];

/** `open` gives a store on a table that does not exist yet. */
export function describeTableStoreContract(name: string, open: () => TableStore) {
  describe(`the table store contract: ${name}`, () => {
    test("a table that does not exist has no rows", async () => {
      const store = open();
      expect(await store.get("p", "a")).toBeUndefined();
      expect(await collect(store.query())).toEqual([]);
      expect(await collect(store.query({ partitionKey: "p" }))).toEqual([]);
    });

    test("after its signal, a call does nothing and throws the reason", async () => {
      const store = open();
      const signal = AbortSignal.abort(new Error("given up"));
      await expect(store.transact([upsert("a")], signal)).rejects.toBe(signal.reason);
      await expect(store.get("p", "a", signal)).rejects.toBe(signal.reason);
      await expect(collect(store.query(undefined, signal))).rejects.toBe(signal.reason);
      expect(await collect(store.query())).toEqual([]);
    });

    // An adapter may send one write in another way than several.
    describe.each([
      ["alone", () => []],
      ["after another write", (key = "other") => [upsert("before", {}, key)]],
    ])("a write %s", (_, others) => {
      const send = (store, write) => store.transact([...others(write.row.partitionKey), write]);

      test("keeps the type and value of every cell", async () => {
        const store = open();
        const cells = {
          ...{ text: "NaN", empty: "", lines: "a\r\n\u2028{b}", wide: "東😀".repeat(10_000) },
          ...{ one: 1, half: 1.5, big: 5e9, huge: 1e300, tiny: 5e-324, nan: NaN, low: -Infinity },
          ...{ long: 2n ** 63n - 1n, yes: true, no: false, bytes: new Uint8Array([0, 255]) },
          view: new Uint8Array([1, 2, 3]).subarray(1, 2),
          when: new Date("2026-03-04T05:06:07.089Z"),
        };
        const { etags } = await send(store, create("a", cells));
        const stored = { ...row("a", cells), etag: etags.at(-1) };
        expect(await store.get("p", "a")).toEqual(stored);
        expect((await collect(store.query()))[0]).toEqual(stored);
      });

      test("replaces the whole row", async () => {
        const store = open();
        await send(store, upsert("a", { first: 1 }));
        const { etags } = await send(store, upsert("a", { second: 2 }));
        expect((await store.get("p", "a")).cells).toEqual({ second: 2 });
        await send(store, replace(etags.at(-1), "a", { third: 3 }));
        expect((await store.get("p", "a")).cells).toEqual({ third: 3 });
      });

      test("conflicts with a row, another ETag or no row", async () => {
        const store = open();
        const stale = (await send(store, create("a", { n: 1 }))).etags.at(-1);
        await send(store, replace(stale, "a", { n: 2 }));
        const before = await collect(store.query());
        for (const write of [create("a"), replace(stale, "a"), replace(stale, "none")]) {
          expect(await send(store, write)).toEqual({ kind: "conflict" });
          expect(await collect(store.query())).toEqual(before);
        }
        expect(await send(open(), replace(stale, "a"))).toEqual({ kind: "conflict" });
      });

      test.each([
        ["a forbidden key", create("a#b")],
        ["a long key", create("k".repeat(1025))],
        ["long text", upsert("a", { text: "x".repeat(32_769) })],
        ["a reserved column", upsert("a", { etag: "mine" })],
      ])("is refused for %s", async (_, write) => {
        const store = open();
        expect(await send(store, write)).toMatchObject({ kind: "refused", index: others().length });
        expect(await collect(store.query())).toEqual([]);
      });

      test.each(ODD_KEYS.map((key) => [key.slice(0, 20), key]))(
        "takes the key <%s>",
        async (_, key) => {
          const store = open();
          await send(store, create(key, { n: 1 }, key));
          const { etags } = await send(store, upsert(key, { n: 2 }, key));
          const outcome = await send(store, replace(etags.at(-1), key, { n: 3 }, key));
          const stored = { ...row(key, { n: 3 }, key), etag: outcome.etags.at(-1) };
          expect(await store.get(key, key)).toEqual(stored);
          const range = { partitionKey: key, fromRowKey: key, throughRowKey: key };
          expect(await collect(store.query(range))).toEqual([stored]);
          expect(await collect(store.query())).toHaveLength(others().length + 1);
        },
      );
    });

    // Only alone: within a transaction Azurite misreads such a key, so the table sink escapes it.
    test("a key can hold a quote before a comma", async () => {
      const store = open();
      const { etags } = await store.transact([upsert("a','b", { n: 1 }, "c','d")]);
      const stored = { ...row("a','b", { n: 1 }, "c','d"), etag: etags[0] };
      expect(await store.get("c','d", "a','b")).toEqual(stored);
    });

    test("ETags come in the order of the writes", async () => {
      const store = open();
      const { etags: old } = await store.transact([create("b"), create("d")]);
      const writes = [
        replace(old[1], "d"),
        create("c"),
        upsert("e"),
        replace(old[0], "b"),
        create("a"),
      ];
      const { etags } = await store.transact(writes);
      for (const [index, write] of writes.entries()) {
        expect((await store.get("p", write.row.rowKey)).etag).toBe(etags[index]);
      }
    });

    test("a transaction has 1 to 100 distinct rows of one partition", async () => {
      const store = open();
      const many = Array.from({ length: 101 }, (_, i) => upsert(`r${i}`));
      expect((await store.transact(many)).kind).toBe("refused");
      expect((await store.transact([create("a"), create("a")])).kind).toBe("refused");
      await expect(store.transact([])).rejects.toThrow("one partition");
      await expect(store.transact([upsert("a"), upsert("b", {}, "q")])).rejects.toThrow(
        "one partition",
      );
      expect(await collect(store.query())).toEqual([]);
      expect((await store.transact(many.slice(1))).etags).toHaveLength(100);
    });

    test("a query is in key order, includes both ends, and spans pages", async () => {
      const store = open();
      const keys = Array.from({ length: 1100 }, (_, i) => String(i).padStart(4, "0"));
      await store.transact([upsert("z", {}, "q")]);
      for (let from = 1000; from >= 0; from -= 100) {
        await store.transact(keys.slice(from, from + 100).map((key) => create(key)));
      }
      expect(await keysOf(store.query())).toEqual([...keys, "z"]);
      const range = (bounds) => keysOf(store.query({ partitionKey: "p", ...bounds }));
      expect(await range({ fromRowKey: "0005", throughRowKey: "0007" })).toEqual(keys.slice(5, 8));
      expect(await range({ fromRowKey: "1098" })).toEqual(["1098", "1099"]);
      expect(await range({ throughRowKey: "0001" })).toEqual(["0000", "0001"]);
    });

    test("a race has one winner, even while the table is being created", async () => {
      const store = open();
      const outcomes = await Promise.all(
        [0, 1, 2, 3].map((n) => store.transact([create(`own${n}`), create("shared", { n })])),
      );
      const kinds = outcomes.map(({ kind }) => kind);
      expect(kinds.toSorted()).toEqual(["conflict", "conflict", "conflict", "written"]);
      expect(await keysOf(store.query())).toEqual([`own${kinds.indexOf("written")}`, "shared"]);
    });

    test("stored cells do not change with those passed in or handed out", async () => {
      const store = open();
      const cells = { bytes: new Uint8Array([1]), when: new Date(5000) };
      await store.transact([upsert("a", cells)]);
      for (const shared of [cells, (await store.get("p", "a")).cells]) {
        shared.bytes.fill(9);
        shared.when.setTime(0);
      }
      const expected = { bytes: new Uint8Array([1]), when: new Date(5000) };
      expect((await store.get("p", "a")).cells).toEqual(expected);
    });
  });
}
