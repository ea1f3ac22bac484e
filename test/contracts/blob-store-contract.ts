import { describe, expect, test } from "vitest";
import { MAX_APPEND_BYTES, type BlobStore } from "../../src/ports/blob-store.js";

const bytesOf = (text: string) => new TextEncoder().encode(text);
const textOf = (blob) => blob && Buffer.from(blob.bytes).toString();

export async function collect<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}

/** `open` gives a store on a container that does not exist yet, and that follows the real clock. */
export function describeBlobStoreContract(name: string, open: () => BlobStore) {
  describe(`the blob store contract: ${name}`, () => {
    test("a container that does not exist has no blobs", async () => {
      const store = open();
      expect(await store.read("a")).toBeUndefined();
      expect(await store.read("a", 5)).toBeUndefined();
      expect(await store.stat("a")).toBeUndefined();
      expect(await collect(store.list(""))).toEqual([]);
      expect(await store.append("a", bytesOf("x"), 0)).toBe("missing");
      expect(await store.replace("a", bytesOf("x"), '"0x1"')).toEqual({ kind: "conflict" });
      await store.delete("a");
    });

    test("after its signal, a call does nothing and throws the reason", async () => {
      const store = open();
      const signal = AbortSignal.abort(new Error("given up"));
      const { etag } = await store.create("a", bytesOf("one"));
      await expect(store.create("b", bytesOf("two"), { signal })).rejects.toBe(signal.reason);
      await expect(store.replace("a", bytesOf("two"), etag, { signal })).rejects.toBe(
        signal.reason,
      );
      await expect(store.read("a", 0, signal)).rejects.toBe(signal.reason);
      await expect(store.stat("a", signal)).rejects.toBe(signal.reason);
      expect(await collect(store.list(""))).toMatchObject([{ name: "a", etag }]);
    });

    test("create takes a free name only, and keeps the metadata", async () => {
      const store = open();
      const metadata = { batch_id: "7" };
      const { etag } = await store.create("a", bytesOf("one"), { metadata });
      expect(await store.create("a", bytesOf("two"))).toEqual({ kind: "conflict" });
      const blob = await store.read("a");
      expect([textOf(blob), blob.etag]).toEqual(["one", etag]);
      const info = await store.stat("a");
      expect(info).toEqual({ name: "a", size: 3, etag, metadata, modifiedAtMs: info.modifiedAtMs });
      expect(info.modifiedAtMs).toBeGreaterThan(Date.now() - 600_000);
      expect(await collect(store.list(""))).toEqual([info]);
    });

    test("replace needs the current ETag, and replaces the metadata too", async () => {
      const store = open();
      const first = await store.create("a", bytesOf("one"), { metadata: { old: "1" } });
      const second = await store.replace("a", bytesOf("two"), first.etag);
      expect(second.kind).toBe("written");
      for (const stale of [first.etag, ""]) {
        expect(await store.replace("a", bytesOf("three"), stale)).toEqual({ kind: "conflict" });
      }
      expect(textOf(await store.read("a"))).toBe("two");
      expect((await store.stat("a")).metadata).toEqual({});
      await store.delete("a");
      expect(await store.replace("a", bytesOf("four"), second.etag)).toEqual({ kind: "conflict" });
      expect(await store.read("a")).toBeUndefined();
    });

    test("an append needs the blob's exact length", async () => {
      const store = open();
      await store.createAppendable("log");
      expect(await store.append("log", bytesOf("abc"), 0)).toBe("appended");
      for (const at of [0, 2, 4])
        expect(await store.append("log", bytesOf("x"), at)).toBe("overtaken");
      await store.createAppendable("log");
      expect(await store.append("log", bytesOf("de"), 3)).toBe("appended");
      expect(textOf(await store.read("log"))).toBe("abcde");
      await store.delete("log");
      expect(await store.append("log", bytesOf("f"), 5)).toBe("missing");
    });

    test("an append holds one byte to 4 MiB, and needs an append blob", async () => {
      const store = open();
      await store.createAppendable("log");
      await expect(store.append("log", new Uint8Array(MAX_APPEND_BYTES + 1), 0)).rejects.toThrow(
        "an append holds 1 to",
      );
      await expect(store.append("log", new Uint8Array(0), 0)).rejects.toThrow(
        "an append holds 1 to",
      );
      expect(await store.append("log", new Uint8Array(MAX_APPEND_BYTES), 0)).toBe("appended");
      await store.create("block", bytesOf("a"));
      await expect(store.append("block", bytesOf("b"), 1)).rejects.toThrow(
        /not an append blob|blob type is invalid/,
      );
    });

    test("a read starts at any byte, and gives none at or past the end", async () => {
      const store = open();
      await store.createAppendable("log");
      for (const from of [0, 1, 2]) expect(textOf(await store.read("log", from))).toBe("");
      await store.append("log", bytesOf("abc"), 0);
      await store.append("log", bytesOf("de"), 3);
      await store.create("block", bytesOf("abcde"));
      for (const name of ["log", "block"]) {
        const { etag } = await store.stat(name);
        for (let from = 0; from < 9; from++) {
          const blob = await store.read(name, from);
          expect([textOf(blob), blob.etag]).toEqual(["abcde".slice(from), etag]);
        }
      }
    });

    test("a blob that is growing reads as whole appends, in order", async () => {
      const store = open();
      const blocks = Array.from({ length: 30 }, (_, i) => String(i % 10).repeat(5000));
      await store.createAppendable("log");
      let growing = true;
      const grow = async () => {
        for (const [i, block] of blocks.entries())
          await store.append("log", bytesOf(block), i * 5000);
      };
      const watch = async () => {
        while (growing) {
          const text = textOf(await store.read("log"));
          expect(text === blocks.slice(0, Math.ceil(text.length / 5000)).join("")).toBe(true);
        }
      };
      await Promise.all([grow().finally(() => (growing = false)), watch(), watch()]);
    });

    test("each race has one winner, even while the container is being created", async () => {
      const store = open();
      const race = (write) => Promise.all(["0", "1", "2", "3"].map((id) => write(bytesOf(id))));
      const expectOneWinner = async (name, outcomes) => {
        const won = outcomes.map((o) => o === "appended" || o.kind === "written");
        expect(won.filter(Boolean)).toHaveLength(1);
        expect(textOf(await store.read(name))).toBe(String(won.indexOf(true)));
      };
      await expectOneWinner("a", await race((bytes) => store.create("a", bytes)));
      const { etag } = await store.stat("a");
      await expectOneWinner("a", await race((bytes) => store.replace("a", bytes, etag)));
      await race(() => store.createAppendable("log"));
      await expectOneWinner("log", await race((bytes) => store.append("log", bytes, 0)));
    });

    test("names keep their odd characters, and are listed in order", async () => {
      const store = open();
      const names = ["p/a b", "p/a%2Fb", "p/a+b", "p/a/b", "p/a=1&b?#", "p/it's", "p/東京"];
      for (const name of [...names.toReversed(), "q"]) await store.create(name, bytesOf(name));
      expect((await collect(store.list("p/"))).map(({ name }) => name)).toEqual(names);
      expect(await collect(store.list("p/a%"))).toHaveLength(1);
      for (const name of names) expect(textOf(await store.read(name))).toBe(name);
    });

    test("stored bytes do not change with those passed in or handed out", async () => {
      const store = open();
      const bytes = Buffer.from("-abc-").subarray(1, 4);
      await store.create("block", bytes);
      await store.createAppendable("log");
      await store.append("log", bytes, 0);
      bytes.fill(0);
      for (const name of ["block", "log"]) {
        (await store.read(name)).bytes.fill(0);
        expect(textOf(await store.read(name))).toBe("abc");
      }
    });

    test("the service tells its time before the container exists", async () => {
      const before = Date.now();
      const timeMs = await open().serviceTimeMs();
      expect(timeMs).toBeGreaterThan(before - 60_000);
      expect(timeMs).toBeLessThanOrEqual(Date.now());
    });
  });
}
