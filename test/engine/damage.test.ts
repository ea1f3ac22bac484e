import { crc32 } from "node:zlib";
import fc from "fast-check";
import { count, pipeline, tableSink } from "onceflow";
import { expect, test } from "vitest";
import { totals, World } from "./world.js";

const LIMITS = { limits: { rollRecords: 3, maxAppendBytes: 3000 } };

/** A shard with a snapshot, then a segment with a spilled record and an ordinary one. */
async function storedShard() {
  const world = new World();
  const app = world.instance(totals({ retention: 0 }), LIMITS);
  world.send(3);
  world.send(1, { padding: "x".repeat(4000) });
  world.send(2);
  for (let n = 0; n < 5; n++) await app.receive(n, n);
  const names = await world.blobNames();
  const named = (part) => names.find((name) => name.includes(part));
  return { world, app, named };
}

async function rewrite(world, name, change) {
  const bytes = change(Buffer.from((await world.store.read(name)).bytes));
  await world.store.delete(name);
  if (!name.includes("/log/")) return world.store.create(name, bytes);
  await world.store.createAppendable(name);
  if (bytes.length > 0) await world.store.append(name, bytes, 0);
}

const PARTS = ["manifest", "checkpoint", "snapshots/", "log/", "spill/"];
const recover = (world) => world.instance(totals({ retention: 0 }), LIMITS).receive(5, 5);

test("the undamaged shard recovers", async () => {
  const { world } = await storedShard();
  await recover(world);
  expect((await world.total()).events).toBe(6);
});

test.each(PARTS)("any changed bit in %s stops the shard, naming the blob", async (part) => {
  await fc.assert(
    fc.asyncProperty(fc.nat(), fc.nat(7), async (place, bit) => {
      const { world, named } = await storedShard();
      await rewrite(
        world,
        named(part),
        (bytes) => ((bytes[place % bytes.length] ^= 1 << bit), bytes),
      );
      await expect(recover(world)).rejects.toThrow(`LOG_DAMAGED: ${named(part)}`);
      expect((await world.total()).events).toBe(5);
    }),
    { seed: 1, numRuns: 40 },
  );
});

test.each(PARTS)("%s with its end cut off is damage", async (part) => {
  const { world, named } = await storedShard();
  await rewrite(world, named(part), (bytes) => bytes.subarray(0, -1));
  await expect(recover(world)).rejects.toThrow("LOG_DAMAGED");
});

test.each(PARTS.slice(1))("a missing %s is damage, never an empty shard", async (part) => {
  const { world, named } = await storedShard();
  await world.store.delete(named(part));
  await expect(recover(world)).rejects.toThrow(`LOG_DAMAGED: ${named(part)} is missing`);
});

test.each(PARTS)("%s in a newer format asks for an upgrade", async (part) => {
  const { world, named } = await storedShard();
  const newer = 5;
  await rewrite(world, named(part), (bytes) => {
    const end = 12 + bytes.readUInt32LE(8);
    bytes.writeUInt16LE(newer, 4);
    bytes.writeUInt32LE(crc32(bytes.subarray(0, end)), end);
    return bytes;
  });
  await expect(recover(world)).rejects.toThrow(RegExp(`FORMAT_TOO_NEW.*format ${newer}.*Upgrade`));
});

test("a record that appears twice is damage, although every checksum holds", async () => {
  const { world, named } = await storedShard();
  await rewrite(world, named("log/"), (bytes) => Buffer.concat([bytes, bytes]));
  await expect(recover(world)).rejects.toThrow(/LOG_DAMAGED.*out of order/);
});

test("a writer that finds its records gone from the log stops", async () => {
  const { world, app, named } = await storedShard();
  await rewrite(world, named("log/"), () => Buffer.alloc(0));
  await expect(app.receive(5, 5)).rejects.toThrow(/LOG_DAMAGED.*lost records/);
});

test("a sender whose log was put back to an older copy stops its receiver", async () => {
  const world = new World();
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .keyBy(() => "a")
      .aggregate("totals", { events: count() })
      .to(tableSink("Totals")),
  );
  const sender = world.instance(app);
  world.send(3);
  await sender.receive(0, 0);
  const segment = (await world.blobNames()).find((name) => /\/in\/0\/log\//.test(name));
  const copy = Buffer.from((await world.store.read(segment)).bytes);
  await sender.receive(1, 1);
  await rewrite(world, segment, () => copy);
  await world.instance(app).receive(2, 2);
  const chunks = world.services.hub("app-shuffle-1").events("0");
  await expect(
    sender.runtime.receive({ stage: "shuffle-1", partition: "0" }, chunks),
  ).rejects.toThrow(/LOG_DAMAGED.*app\/in\/0 has gone back/);
});
