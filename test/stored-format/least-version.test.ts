import { count, foreachBatch, pipeline, tumbling } from "onceflow";
import { expect, test } from "vitest";
import { readFrame } from "../../src/log/frame.js";
import { USUAL_SUMMARY_BYTES } from "../../src/log/record-codec.js";
import { readTail } from "../../src/log/tail.js";
import { pump } from "../cli/operate/world.js";
import { World } from "../engine/world.js";

async function stored(steps, partitions = 2) {
  const world = new World({ partitions });
  const app = pipeline("app", (p) => steps(p.eventHub("in")).to(foreachBatch(() => undefined)));
  const instance = world.instance(app, { limits: { rollRecords: 2 } });
  for (let round = 0; round < 3; round++) {
    world.send(2);
    await pump(world, instance);
  }
  return world;
}

/** Each kind of frame that is not in version 1. */
async function newerKinds(world) {
  const kinds = new Set();
  const chunks = world.services
    .hub("app-shuffle-1")
    .events("0")
    .map(({ body }) => body);
  // Older code never opens a claim, which is a blob of its own.
  const names = (await world.blobNames()).filter((name) => !name.endsWith("/claim"));
  const blobs = await Promise.all(names.map((name) => world.store.read(name)));
  for (const bytes of [...chunks, ...blobs.map((blob) => blob.bytes)]) {
    for (let at = 0; at < bytes.length;) {
      const { kind, version, endByte } = readFrame(bytes, at, "it");
      if (version > 1) kinds.add(kind);
      at = endByte;
    }
  }
  return [...kinds].sort();
}

const minutes = (keyed, name = "minutes") =>
  keyed.window(tumbling("1m")).aggregate(name, { n: count() });
const byN = (events, options) => events.keyBy((e) => e.n, options);

test.each([
  ["a running total", (events) => byN(events).aggregate("all", { n: count() })],
  ["a window with no shuffle", (events) => minutes(byN(events, { partitioned: true }))],
])("%s is stored in format 1, which the first release reads", async (_, steps) => {
  expect(await newerKinds(await stored(steps))).toEqual([]);
});

test("a window after a shuffle raises only the frames that need it", async () => {
  const world = await stored((events) => minutes(byN(events)));
  expect(await newerKinds(world)).toEqual(["checkpoint", "manifest", "snapshot", "summary"]);
});

test("a log's end is found even if its summary is far larger than usual", async () => {
  const names = Array.from({ length: 30 }, (_, index) => `step ${index}`);
  const world = await stored(
    (events) => names.map((name) => minutes(byN(events), name)).reduce((a, b) => a.union(b)),
    16,
  );
  const { head } = await readTail(world.store, await world.paths());
  expect(JSON.stringify(head).length).toBeGreaterThan(2 * USUAL_SUMMARY_BYTES);
  expect(head.position).toBe(5);
});
