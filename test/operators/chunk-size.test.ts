import { createHash } from "node:crypto";
import { count } from "onceflow";
import { expect, test } from "vitest";
import { USUAL_CHUNK_BYTES } from "../../src/engine/shuffle/chunk-records.js";
import { Rig } from "./rig.js";

const noise = (seed, bytes) =>
  createHash("shake256", { outputLength: bytes }).update(String(seed)).digest("base64");

/** The sizes of the chunks that carry these texts, under default options. */
async function chunkSizes(texts) {
  const rig = new Rig((events) => events.keyBy(() => "a").aggregate("totals", { n: count() }));
  await rig.deliver(texts.map((text, t) => ({ t, text })));
  expect([rig.rows().at(-1).n, rig.deadLetters()]).toEqual([texts.length, []]);
  return rig.chunks().map(({ body }) => body.length);
}

test("small records cross in chunks of the usual size, however many the hub would take", async () => {
  const sizes = await chunkSizes(Array.from({ length: 400 }, (_, n) => noise(n, 500)));
  expect(Math.max(...sizes)).toBeLessThan(USUAL_CHUNK_BYTES + 1000);
  expect(sizes.length).toBeLessThan(1.5 * ((400 * 500) / USUAL_CHUNK_BYTES));
});

test("one record may still fill a chunk up to maxChunkBytes", async () => {
  const sizes = await chunkSizes([noise(0, 500), noise(1, 240_000), noise(2, 500)]);
  expect(Math.max(...sizes)).toBeGreaterThan(240_000);
});

test("copies of a large record stay together, where they compress", async () => {
  expect(await chunkSizes(Array(8).fill(noise(0, 20_000)))).toHaveLength(1);
});
