import { createHash } from "node:crypto";
import { count, sum, tumbling } from "onceflow";
import { expect, test } from "vitest";
import { decodeChunk, destinationOf, encodeChunk } from "../../src/engine/shuffle/chunk.js";
import { at, lettersOf } from "../support/stories.js";
import { Rig, SHUFFLE } from "./rig.js";

const totalsBy = (options) => (events) =>
  events.keyBy((e) => e.k ?? "a", options).aggregate("totals", { n: sum((e) => e.n ?? 1) });
const totals = totalsBy({});
const noise = (seed, bytes) =>
  createHash("shake256", { outputLength: bytes }).update(String(seed)).digest("base64");
const small = { shuffle: { maxChunkBytes: 2048 } };
const latest = (rig) => rig.rows().at(-1).n;

test("a batch is split into numbered chunks that fit, and only the last has its watermark", async () => {
  const rig = new Rig(totals, { options: small });
  await rig.deliver(Array.from({ length: 20 }, (_, t) => ({ t, noise: noise(t, 400) })));
  const chunks = rig.chunks();
  expect(chunks.length).toBeGreaterThan(4);
  expect(Math.max(...chunks.map(({ body }) => body.length))).toBeLessThanOrEqual(2048);
  expect(chunks.map(({ number }) => number)).toEqual(chunks.map((_, index) => index + 1));
  expect(chunks.flatMap(({ records }) => records.map((r) => r.item.value.t))).toEqual([
    ...Array(20).keys(),
  ]);
  expect(chunks.slice(0, -1).flatMap(({ marks }) => marks)).toEqual([]);
  expect(chunks.at(-1).marks).toEqual([[["totals", 0], +at(19)]]);
  expect(latest(rig)).toBe(20);
});

test("a record too large for a chunk is a dead letter, unless it compresses", async () => {
  const rig = new Rig(totals, { options: small });
  await rig.deliver([{ n: 1 }, { n: 2, text: noise(0, 3000) }, { n: 4, text: "x".repeat(50_000) }]);
  expect(latest(rig)).toBe(5);
  expect(rig.deadLetters()).toMatchObject([{ code: "TOO_LARGE", step: "totals", uid: "in/0/1" }]);
});

test("repeated chunks are dropped, even after later ones and a restart", async () => {
  const rig = new Rig(totals);
  await rig.deliver([{ n: 1 }]);
  await rig.deliver([{ n: 2 }]);
  rig.restart();
  for (const { body } of rig.chunks().reverse()) rig.hub(SHUFFLE).append("0", { body });
  await rig.deliver([{ n: 4 }]);
  expect(rig.rows().map(({ n }) => n)).toEqual([1, 3, 7]);
});

test("a missing chunk stops the receiver by name, until the loss is accepted", async () => {
  const rig = new Rig(totals);
  await rig.deliver([{ n: 1 }]);
  rig.stalled.add(`${SHUFFLE}/0`);
  for (const n of [2, 4]) await rig.deliver([{ n }]);
  rig.hub(SHUFFLE).compact("0", [1]);
  rig.stalled.clear();
  await expect(rig.deliver()).rejects.toThrow(/SHUFFLE_GAP.*chunks 2–2 of app\/in\/0/);
  expect(latest(rig)).toBe(1);

  await rig.runtime.drain({ stage: "shuffle-1", partition: "0" }, { acceptsLoss: true });
  expect(latest(rig)).toBe(5);
  expect(lettersOf(rig)).toEqual(["shuffle-1 DATA_LOSS"]);
});

test("chunks that expired unread stop the receiver", async () => {
  const rig = new Rig(totals);
  await rig.deliver([{ n: 1 }]);
  rig.stalled.add(`${SHUFFLE}/0`);
  for (const n of [2, 4]) await rig.deliver([{ n }]);
  rig.hub(SHUFFLE).expire("0", 1);
  rig.stalled.clear();
  await expect(rig.deliver()).rejects.toThrow(/SEQUENCE_GAP/);
  expect(latest(rig)).toBe(1);
});

function forge(rig, from) {
  const chunk = decodeChunk(rig.chunks()[0].body, "a test");
  const body = encodeChunk({ ...chunk, number: 2, from: { ...chunk.from, ...from(chunk.from) } });
  rig.hub(SHUFFLE).append("0", { body });
}

test("foreign events are dead letters, and an older generation's chunks are dropped", async () => {
  const rig = new Rig(totals);
  await rig.deliver([{ n: 1 }]);
  forge(rig, () => ({ pipeline: "another" }));
  forge(rig, ({ generation }) => ({ generation: generation - 1 }));
  rig.send([{ n: 100 }], "0", SHUFFLE);
  await rig.deliver([{ n: 2 }]);
  expect(latest(rig)).toBe(3);
  expect(lettersOf(rig)).toEqual(["shuffle-1 UNDECODABLE", "shuffle-1 UNDECODABLE"]);
});

test("a chunk of a generation that the manifest lacks stops the receiver", async () => {
  const rig = new Rig(totals);
  await rig.deliver([{ n: 1 }]);
  forge(rig, ({ generation }) => ({ generation: generation + 1 }));
  await expect(rig.deliver()).rejects.toThrow(/RESET_UNFINISHED.*hubPrefix/);
});

test("events that are filtered out still move the watermark across the shuffle", async () => {
  const rig = new Rig((events) =>
    events
      .filter((e) => e.k)
      .keyBy((e) => e.k)
      .window(tumbling("1m"))
      .aggregate("minutes", { n: count() }),
  );
  await rig.deliver([{ k: "a", t: 0 }]);
  await rig.deliver([{ t: 60 }]);
  await rig.wait(5);
  expect(rig.rows()).toMatchObject([{ key: "a", n: 1 }]);
});

test("a key that moves to an added partition keeps its total", async () => {
  const rig = new Rig(totals, { partitions: { [SHUFFLE]: 2 } });
  await rig.deliver([{ n: 5 }]);
  rig.hub(SHUFFLE).addPartition();
  await rig.deliver([{ n: 7 }], rig.hub().addPartition());
  expect(rig.rows().map(({ n }) => n)).toEqual([5, 12]);
});

test("with partitioned: true, an added partition stops the pipeline by name", async () => {
  const rig = new Rig(totalsBy({ partitioned: true }));
  await rig.deliver([{ n: 5 }]);
  const moved = rig.deliver([{ n: 7 }], rig.hub().addPartition());
  await expect(moved).rejects.toThrow(/PARTITIONS_ADDED.*step "totals"/);
  expect(rig.rows().map(({ n }) => n)).toEqual([5]);
});

test("a key's destination never changes between releases", () => {
  const destinations = ["a", "b", "~n7", "", "æøå"].map((id) => destinationOf(id, 32));
  expect(destinations).toMatchInlineSnapshot(`
    [
      19,
      18,
      5,
      11,
      31,
    ]
  `);
});
