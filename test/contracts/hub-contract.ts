import { afterEach, beforeEach, describe, expect, test } from "vitest";

const MIB = 1024 * 1024;
const texts = (events) => events.map((event) => Buffer.from(event.body).toString());
const numbers = (events) => events.map((event) => event.sequenceNumber);
const outgoing = (count) =>
  Array.from({ length: count }, (_, index) => ({ body: Buffer.from(`e${index}`) }));

/**
 * `open` gives a new hub of four partitions with the group "fetch", and its controls:
 * `{ hub, expire(partition, through), recreate(), addPartition(), passTime(afterMs), close() }`.
 */
export function describeHubContract(name, open) {
  describe(`the hub contract: ${name}`, () => {
    let subject;
    let hub;
    beforeEach(async () => {
      subject = await open();
      hub = subject.hub;
    });
    afterEach(() => subject.close());

    const fill = (count) => hub.send({ partition: "0" }, outgoing(count));
    const read = (from, throughSequenceNumber, rest = {}) =>
      hub.read({
        consumerGroup: "fetch",
        partition: "0",
        from: typeof from === "number" ? { sequenceNumber: from } : from,
        throughSequenceNumber,
        maxEvents: 10_000,
        maxBytes: 100 * MIB,
        ...rest,
      });

    test("a new hub has its partitions, and they are empty", async () => {
      const info = await hub.describe();
      expect(info.partitions).toEqual(["0", "1", "2", "3"]);
      expect(info.createdAtMs).toBeGreaterThan(0);
      await hub.send({ partition: "3" }, []);
      expect(await hub.describePartition("3")).toEqual({
        firstSequenceNumber: 0,
        lastSequenceNumber: -1,
        lastEnqueuedAtMs: 0,
      });
    });

    test("after its signal, a send sends nothing and throws the reason", async () => {
      const signal = AbortSignal.abort(new Error("given up"));
      await expect(hub.send({ partition: "0" }, outgoing(1), signal)).rejects.toBe(signal.reason);
      expect((await hub.describePartition("0")).lastSequenceNumber).toBe(-1);
    });

    test("events are numbered in order from 0, within their partition", async () => {
      await hub.send({ partition: "1" }, outgoing(5));
      await fill(2);
      await fill(1);
      const events = await read(0, 2);
      expect(texts(events)).toEqual(["e0", "e1", "e0"]);
      expect(numbers(events)).toEqual([0, 1, 2]);
      const { partitionKey, properties, systemProperties } = events[0];
      expect([partitionKey, properties, systemProperties]).toEqual(Array(3).fill(undefined));
      expect(await hub.describePartition("0")).toEqual({
        firstSequenceNumber: 0,
        lastSequenceNumber: 2,
        lastEnqueuedAtMs: events[2].enqueuedAtMs,
      });
    });

    test("bodies keep every byte", async () => {
      const bodies = [
        new Uint8Array(0),
        Uint8Array.from({ length: 256 }, (_, byte) => byte),
        new Uint8Array([1, 2, 3, 4]).subarray(1, 3),
        Buffer.from('{ "id": 9007199254740993 }'),
        Buffer.from('"quoted"'),
        Buffer.from("null"),
      ];
      await hub.send(
        { partition: "0" },
        bodies.map((body) => ({ body })),
      );
      expect((await read(0, 5)).map(({ body }) => [...body])).toEqual(bodies.map((b) => [...b]));
    });

    test("properties come back in the trigger's form", async () => {
      const numeric = { count: 7, debt: -(2 ** 40), share: 0.1, huge: 1e300, tiny: -1e300 };
      const bytes = new Uint8Array(16).fill(0x98);
      const properties = { ...numeric, Origin: "東京", ok: false, bytes, unknown: NaN };
      await hub.send({ partition: "0" }, [{ body: Buffer.from("x"), properties }]);
      expect((await read(0, 0))[0].properties).toEqual({
        ...numeric,
        origin: "東京",
        ok: false,
        bytes: Buffer.from(bytes).toString("base64"),
        unknown: "NaN",
      });
    });

    test("a partition key chooses the partition, and stays on the event", async () => {
      await hub.send({ partitionKey: "abcdefghijkl" }, outgoing(2));
      const events = await read(0, 1, { partition: "1" });
      expect(events.map((event) => event.partitionKey)).toEqual(["abcdefghijkl", "abcdefghijkl"]);
      expect(events[0].systemProperties).toBeUndefined();
    });

    test("a read ends at its last number, its count or its size", async () => {
      await fill(10);
      expect(numbers(await read(3, 5))).toEqual([3, 4, 5]);
      expect(numbers(await read(9, 9))).toEqual([9]);
      expect(numbers(await read(3, 9, { maxEvents: 2 }))).toEqual([3, 4]);
      expect(numbers(await read(3, 9, { maxBytes: 4 }))).toEqual([3, 4]);
      expect(numbers(await read(3, 9, { maxBytes: 5 }))).toEqual([3, 4, 5]);
      expect(numbers(await read(3, 9, { maxBytes: 1 }))).toEqual([3]);
    });

    test("a long read leaves nothing out", async () => {
      await fill(5000);
      expect(texts(await read(0, 4999))).toEqual(texts(outgoing(5000)));
    });

    test("a read from a time includes that very millisecond", async () => {
      await fill(2);
      await subject.passTime((await hub.describePartition("0")).lastEnqueuedAtMs);
      await fill(2);
      const enqueuedAtMs = (await hub.describePartition("0")).lastEnqueuedAtMs;
      expect(numbers(await read({ enqueuedAtMs }, 3))).toEqual([2, 3]);
      expect(numbers(await read({ enqueuedAtMs: 0 }, 3))).toEqual([0, 1, 2, 3]);
    });

    test("a read of expired events starts at the next one", async () => {
      await fill(10);
      subject.expire("0", 5);
      expect((await hub.describePartition("0")).firstSequenceNumber).toBe(6);
      expect(numbers(await read(2, 7))).toEqual([6, 7]);
      expect(numbers(await read(2, 4))).toEqual([6]);
    });

    test("a partition whose events have all expired remembers its end", async () => {
      await fill(3);
      const before = await hub.describePartition("0");
      subject.expire("0", 99);
      expect(await hub.describePartition("0")).toEqual({ ...before, firstSequenceNumber: 3 });
      await fill(1);
      expect(numbers(await read(0, 3))).toEqual([3]);
    });

    test("a read past the end is TIMED_OUT", async () => {
      await fill(3);
      await expect(read(7, 9)).rejects.toMatchObject({ code: "TIMED_OUT" });
    });

    test("reads of one partition can overlap, and can be repeated without limit", async () => {
      await fill(4);
      for (let round = 0; round < 3; round++) {
        const reads = await Promise.all([0, 1, 2, 3].map((from) => read(from, 3)));
        expect(reads.map((events) => events.length)).toEqual([4, 3, 2, 1]);
      }
    });

    test("a missing group is NO_FETCH_GROUP, and groups ignore case", async () => {
      await fill(1);
      await expect(read(0, 0, { consumerGroup: "other" })).rejects.toMatchObject({
        code: "NO_FETCH_GROUP",
        message: expect.stringMatching(/"other".*Create/),
      });
      expect(await read(0, 0, { consumerGroup: "FETCH" })).toHaveLength(1);
      expect(await read(0, 0, { consumerGroup: "$Default" })).toHaveLength(1);
    });

    test("a missing partition is INVALID_INPUT", async () => {
      const refusal = { code: "INVALID_INPUT" };
      await expect(hub.describePartition("4")).rejects.toMatchObject(refusal);
      await expect(read(0, 0, { partition: "4" })).rejects.toMatchObject(refusal);
      await expect(hub.send({ partition: "4" }, outgoing(1))).rejects.toMatchObject(refusal);
    });

    test("a send larger than one request keeps its order", async () => {
      const sizes = [400_000, 400_001, 400_002, MIB - 256, 5];
      const events = sizes.map((size) => ({ body: Buffer.alloc(size, size % 251) }));
      await hub.send({ partition: "0" }, events);
      const found = await read(0, 4);
      expect(found.map(({ body }, index) => events[index].body.equals(body))).toEqual(
        Array(5).fill(true),
      );
    });

    test.each([
      ["body", { body: Buffer.alloc(MIB) }],
      ["properties", { body: Buffer.alloc(1), properties: { note: "x".repeat(MIB) } }],
    ])("an event too large in its %s is refused, and nothing after it is sent", async (_, big) => {
      const sending = hub.send({ partition: "0" }, [...outgoing(1), big, ...outgoing(1)]);
      await expect(sending).rejects.toMatchObject({ name: "PermanentError", code: "TOO_LARGE" });
      expect((await hub.describePartition("0")).lastSequenceNumber).toBe(0);
    });

    test("a recreated hub is newer, and numbers from 0 again", async () => {
      await fill(3);
      const before = await hub.describe();
      subject.recreate();
      expect((await hub.describe()).createdAtMs).toBeGreaterThan(before.createdAtMs);
      await fill(1);
      expect((await hub.describePartition("0")).lastSequenceNumber).toBe(0);
    });

    test("an added partition can be used, and the hub is no newer", async () => {
      const { createdAtMs, partitions } = await hub.describe();
      subject.addPartition();
      expect(await hub.describe()).toEqual({ createdAtMs, partitions: [...partitions, "4"] });
      await hub.send({ partition: "4" }, outgoing(1));
      expect(texts(await read(0, 0, { partition: "4" }))).toEqual(["e0"]);
    });
  });
}
