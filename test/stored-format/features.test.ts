import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { decodeChunk } from "../../src/engine/shuffle/chunk.js";
import { readManifest } from "../../src/log/manifest.js";
import { ShardPaths } from "../../src/log/paths.js";
import { DEFAULT_LOG_LIMITS, ShardLog } from "../../src/log/shard-log.js";
import { FEATURES, finish, fixtureOf } from "./feature-scenarios.js";
import * as scenario from "./scenario.js";
import { restore, resultsOf } from "./site-image.js";

/** A released fixture never changes. If new code cannot open one, the code is wrong. */
const SHA_256 = {
  changes: "ca53bec728be558e454f84afe99916bb3f145e193e19c0b0b6c8cb97d163c7cb",
  "details in chunks": "75088872f072f89e012f892417a6dcb8d58164e1cfbbdebd5f269407dac7f9cf",
  decimals: "abccfcfec45fcacd6a50b177713f1fc916bef11cc81c4bde5ac09fb23e67da47",
  lateness: "5c462fab805977ad83a2368c49b0a3b7ca6890adf5b9ef3d8e4327f2fa083d6d",
  "indexes in state": "7675ec8a849b1234c09532ccb195ca2a1966bf9b40f0d059a0c60d51a2286d9e",
  "migrations in parts": "cf8b7f82b93c6cd17942e269f0d12be180a6898164e0f9e25a4986f38b4b4a69",
  "former names": "1609b4ed39e9b07b7796b727fa5cb3d6daf493e29571a0e032faed9a25239e91",
  "unfinished batches": "2e4aa1d32a4dbe886cb2a3035b9fdff7b6fbc1ad56dcd572654d668e38dd5cf6",
};

const bucketsOf = (states, step) =>
  states.flatMap(({ steps }) => [...steps.get(step).buckets.keys()]);

/** What each fixture was left in the middle of, given its shuffle's shards and chunks. */
const CHECKS = {
  changes(states, chunks) {
    const names = states.flatMap(({ steps }) => [...steps.keys()]);
    expect(names).toContain("$ledger/0/table:Running");
    expect(bucketsOf(states, "merged")).toContain("branches");
    expect(bucketsOf(states, "pairs")).toContain("pairs");
    expect(chunks.some(({ hasDetails }) => hasDetails)).toBe(true);
  },
  "details in chunks"(states, chunks) {
    for (const step of ["ordered", "lagged", "trailing", "sliding", "priced"]) {
      expect(bucketsOf(states, step)).not.toEqual([]);
    }
    expect(chunks.some(({ hasDetails }) => hasDetails)).toBe(true);
  },
  decimals(states) {
    const cells = states.flatMap(({ steps }) => [...(steps.get("money").buckets.get("") ?? [])]);
    expect(cells.join()).toMatch(/~i[\d.]+m.*"\$":"decimal"/);
  },
  lateness(states) {
    for (const step of ["windows", "sessions", "unique", "pairs"]) {
      expect(bucketsOf(states, step)).toContain("#lateness");
    }
  },
  "indexes in state"(states) {
    const buckets = states.flatMap(({ steps }) => [...steps.get("collections").buckets.keys()]);
    expect(buckets).toEqual(expect.arrayContaining(["pages:a/b", "#positions:a/b"]));
  },
  "migrations in parts"(states) {
    const sizes = ["totals", "$old/1.1/totals"].map((name) => states[0].steps.get(name).bytes);
    expect(Math.min(...sizes)).toBeGreaterThan(0);
  },
  "former names"(states, chunks) {
    expect(states.some(({ steps }) => steps.get("first").bytes > 0)).toBe(true);
    const inlets = chunks.flatMap(({ routes }) => routes.flat());
    expect(inlets).toContainEqual(["first", 0]);
    expect(inlets).toContainEqual(["first", 0, 2]);
  },
  "unfinished batches"(states) {
    expect(states.map(({ head }) => head.unfinished)).toContainEqual(["windows"]);
  },
};

describe.each(Object.keys(SHA_256))("what was stored for %s", (feature) => {
  const bytes = readFileSync(fixtureOf(feature));
  const { image, results } = JSON.parse(String(gunzipSync(bytes)));

  test("is the fixture that was released", () => {
    expect(createHash("sha256").update(bytes).digest("hex")).toBe(SHA_256[feature]);
  });

  test("is in the middle of using the feature", async () => {
    const { services } = await restore(scenario, image);
    const store = services.blobs("onceflow");
    const { generation, features } = await readManifest(store, "fixture");
    expect(features).toContain(feature);
    const states = [];
    const chunks = [];
    for (const partition of ["0", "1"]) {
      const paths = new ShardPaths({
        pipeline: "fixture",
        generation,
        stage: "shuffle-1",
        partition,
      });
      states.push((await ShardLog.load(store, paths, DEFAULT_LOG_LIMITS)).state);
      const events = services.hub("fixture-shuffle-1").events(partition);
      chunks.push(...events.map(({ body }) => decodeChunk(body, "it")));
    }
    CHECKS[feature](states, chunks);
  });

  test("opens, and continues to the results that its own release gave", async () => {
    const site = await restore(scenario, image);
    await finish(site, feature);
    expect(await resultsOf(scenario, site)).toEqual(results);
  });

  test("gave the results of a run that was never interrupted", async () => {
    const site = new scenario.Site();
    await FEATURES[feature].begin(site, false);
    await finish(site, feature);
    expect(await resultsOf(scenario, site)).toEqual(results);
  });
});
