import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { readFrame } from "../../src/log/frame.js";
import { readManifest } from "../../src/log/manifest.js";
import { ShardPaths } from "../../src/log/paths.js";
import { readTail } from "../../src/log/tail.js";
import { unpack } from "../../src/values/pack.js";
import * as scenario from "./quiet-scenario.js";
import { restore, resultsOf } from "./site-image.js";

/** A released fixture never changes. If new code cannot open one, the code is wrong. */
const SHA_256 = {
  1: "04ece631daa469da0d5679ab34e04450ae83361e1d068c7930a15dfa32406286",
  2: "3081779c4e6ffe61cde8949b5b22fc72fdca6c8c0159841c3414d15e6d307e10",
};

const bytesOf = (version) =>
  readFileSync(new URL(`../fixtures/format-${version}-quiet.json.gz`, import.meta.url));
const siteOf = (version) => restore(scenario, JSON.parse(gunzipSync(bytesOf(version))).image);

async function headOf({ services }, stage, partition) {
  const store = services.blobs("onceflow");
  const { generation } = await readManifest(store, "fixture");
  const paths = new ShardPaths({ pipeline: "fixture", generation, stage, partition });
  return (await readTail(store, paths)).head;
}

describe.each(Object.keys(SHA_256))("a pipeline that format %s left as it woke", (version) => {
  test("is the fixture that was released", () => {
    expect(createHash("sha256").update(bytesOf(version)).digest("hex")).toBe(SHA_256[version]);
  });

  test("goes on after an outage with every order counted, and none late", async () => {
    const site = await siteOf(version);
    await site.finish();
    const { Minutes, Hours, Paid, deadLetters } = await resultsOf(scenario, site);
    const total = (rows) => rows.reduce((sum, row) => sum + JSON.parse(row).orders, 0);
    expect([total(Minutes), Minutes.length, total(Hours), Hours.length]).toEqual([150, 48, 150, 3]);
    const paid = Array.from({ length: 150 }, (_, id) => JSON.stringify({ id, isPaid: id % 3 > 0 }));
    expect(Paid).toEqual(paid.sort());
    expect(deadLetters).toEqual([]);
  });
});

test("format 1's fixture has idle marks that were read, and chunks that were not", async () => {
  const site = await siteOf(1);
  const { position } = await headOf(site, "shuffle-1", "0");
  const chunks = site.services.hub("fixture-shuffle-1").events("0");
  const idleSenders = chunks
    .slice(0, position + 1)
    .map(({ body }) => unpack(readFrame(body, 0, "a chunk").payload))
    .filter(({ marks }) => marks.some(([, , idleSinceMs]) => idleSinceMs !== null));
  expect(idleSenders).toHaveLength(4);
  expect(chunks.length).toBeGreaterThan(position + 1);
});

test("format 2's fixture has a claim, a wake, a hold and a step that waits", async () => {
  const site = await siteOf(2);
  const { time } = await headOf(site, "orders", "0");
  expect(time.marks[0].claim).not.toBeNull();
  expect(time.source.wakes).toHaveLength(1);
  expect(time.hold).not.toBeNull();
  expect((await headOf(site, "shuffle-1", "0")).time.receiver.awaited).not.toEqual([]);
});

test("the manifest is raised before any newer frame is written, so that older code stops", async () => {
  const site = await siteOf(1);
  const store = site.services.blobs("onceflow");
  const writes = [];
  for (const method of ["create", "replace", "append"]) {
    const write = store[method].bind(store);
    store[method] = (name, ...rest) => (writes.push([name, rest[0]]), write(name, ...rest));
  }
  await site.start().wait(1);
  expect(writes[0][0]).toBe("fixture/manifest");
  // Marks alone would need version 2, but the join's cells are converted too.
  expect(readFrame(writes[0][1], 0, "it").version).toBe(3);
  expect((await headOf(site, "payments", "1")).time.marks).toHaveLength(1);
});
