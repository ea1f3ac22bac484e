import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { brotliCompressSync, gunzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { decodeRecords } from "../../src/engine/shuffle/chunk-records.js";
import { readHistory } from "../../src/log/history.js";
import { readManifest } from "../../src/log/manifest.js";
import { ShardPaths } from "../../src/log/paths.js";
import { DEFAULT_LOG_LIMITS, ShardLog } from "../../src/log/shard-log.js";
import * as scenario from "./scenario.js";
import { restore, resultsOf } from "./site-image.js";

const { fixturePipeline, Site } = scenario;

/** A released fixture never changes. If new code cannot open one, the code is wrong. */
const SHA_256 = {
  1: "3b7128cca02130fdc84aa416332e1ec4cac28f16e9c646638a2274ea20b60dd0",
  2: "ff95882a029ea25948dae68f5f5b2d80651016839472bde495f4f69b9a8fbad6",
  3: "3ff020ad2fc0d742d02807137db65c4ed70f4a8f04b6e87444775718a81343a5",
};

describe.each(Object.keys(SHA_256))("what format %s stored", (version) => {
  const path = new URL(`../fixtures/format-${version}.json.gz`, import.meta.url);
  const { image, results } = JSON.parse(String(gunzipSync(readFileSync(path))));

  test("is the fixture that was released", () => {
    expect(createHash("sha256").update(readFileSync(path)).digest("hex")).toBe(SHA_256[version]);
  });

  test("has every kind of record and step, and work still to do", async () => {
    const store = (await restore(scenario, image)).services.blobs("onceflow");
    const { generation, stages, plan } = await readManifest(store, "fixture");
    const kinds = new Set();
    const logs = [];
    for (const { name: stage, partitions } of stages) {
      for (const partition of partitions) {
        const paths = new ShardPaths({ pipeline: "fixture", generation, stage, partition });
        for await (const { record } of readHistory(store, paths)) kinds.add(record.kind);
        logs.push(await ShardLog.load(store, paths, DEFAULT_LOG_LIMITS));
      }
    }
    expect([...kinds].sort()).toEqual(["batch", "received", "seal", "upgrade"]);
    expect(image.blobs.some(({ name }) => name.includes("/spill/"))).toBe(true);
    expect(logs.some((log) => log.undelivered?.batch.outputs.length > 0)).toBe(true);
    expect(logs.some((log) => log.state.waiting.length > 0)).toBe(true);
    const hasState = ({ name }) => logs.some((log) => log.state.steps.get(name)?.bytes > 0);
    expect(plan.steps.filter(hasState)).toHaveLength(9);
  });

  test("opens, and continues to the results that its own release gave", async () => {
    const site = await restore(scenario, image);
    await site.finish();
    expect(await resultsOf(scenario, site)).toEqual(results);
  });

  test("gave the results of a run that was never interrupted", async () => {
    const site = new Site();
    site.send(0, 3);
    site.clock.advance(10_000);
    const { runtime, pump } = site.start(fixturePipeline(1));
    await pump();
    for (const { name } of fixturePipeline().stages) {
      site.clock.advance(10_000);
      for (const id of await runtime.shardsOf(name)) await runtime.drain(id);
    }
    site.send(3, 30);
    await site.finish();
    expect(await resultsOf(scenario, site)).toEqual(results);
  });
});

test("format 1's shuffled records open in the forms that its fixture is too small for", () => {
  const stored = JSON.stringify({
    keyIds: "city",
    values: { city: ["Oslo", "Rome"], at: [{ $: "date", v: 5 }, null] },
    numbers: [[0, 2], 1000, 500, "7", 1, 1992, 0, "-Infinity", "900", 0, 50],
    hasProgress: true,
    extras: [[1, "uid", "other", "3", "key", { unit: "kg" }, null]],
  });
  const records = decodeRecords(brotliCompressSync(stored), { stage: "in", partition: "0" }, "it");
  expect(records).toMatchObject([
    {
      route: 0,
      item: {
        ...{ keyId: "Oslo", value: { city: "Oslo", at: new Date(5) }, uid: "in/0/7" },
        ...{ timeMs: 1000, watermarkMs: -Infinity, progressMs: 900 },
        origin: { event: { enqueuedAtMs: 2000 } },
      },
    },
    {
      route: 0,
      item: {
        ...{ keyId: "Rome", value: { city: "Rome", at: null }, uid: "uid" },
        ...{ timeMs: 1500, watermarkMs: 900, progressMs: 950 },
        origin: {
          ...{ source: "other", partition: "3" },
          event: { sequenceNumber: 8, partitionKey: "key", properties: { unit: "kg" } },
        },
      },
    },
  ]);
});
