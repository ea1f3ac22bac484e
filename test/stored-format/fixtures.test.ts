import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { FORMAT_VERSION } from "../../src/log/frame.js";
import { readHistory } from "../../src/log/history.js";
import { readManifest } from "../../src/log/manifest.js";
import { ShardPaths } from "../../src/log/paths.js";
import { DEFAULT_LOG_LIMITS, ShardLog } from "../../src/log/shard-log.js";
import { fixturePipeline, Site } from "./scenario.js";
import { restore, resultsOf } from "./site-image.js";

const versions = Array.from({ length: FORMAT_VERSION }, (_, index) => index + 1);

describe.each(versions)("what format %i stored", (version) => {
  const path = new URL(`../fixtures/format-${version}.json.gz`, import.meta.url);
  const { image, results } = JSON.parse(String(gunzipSync(readFileSync(path))));

  test("has every kind of record and step, and work still to do", async () => {
    const store = (await restore(image)).services.blobs("onceflow");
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
    const site = await restore(image);
    await site.finish();
    expect(await resultsOf(site)).toEqual(results);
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
    expect(await resultsOf(site)).toEqual(results);
  });
});
