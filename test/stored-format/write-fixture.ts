// Stores the fixture of a new format version: npx jiti test/stored-format/write-fixture.ts <version>
import { writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { openSink } from "../../src/engine/delivery/sink-writers.js";
import * as scenario from "./scenario.js";
import { imageOf, resultsOf } from "./site-image.js";

const { fixturePipeline, Site } = scenario;
const site = new Site();
for (const [version, from] of [
  [1, 0],
  [2, 12],
]) {
  const { pump } = site.start(fixturePipeline(version));
  for (let n = from; n < from + 12; n += 3) {
    site.send(n, n + 3);
    site.clock.advance(10_000);
    await pump();
  }
}

// Leave chunks in the shuffle hub, events waiting in the log, and a batch that no sink has taken.
const plan = fixturePipeline();
const [source, shuffle] = plan.stages;
const down = (node, services) => ({
  prepare: (...args) => openSink(node, services).prepare(...args),
  write: () => Promise.reject(new Error("down")),
});
const sender = site.start(plan);
site.send(24, 27);
site.clock.advance(10_000);
await sender.pump([source]);
site.send(27, 30);
await sender.pump([source]);
await site
  .start(plan, { openSink: down })
  .pump([shuffle])
  .catch(() => undefined);

const image = await imageOf(scenario, site);
await site.finish();
const fixture = JSON.stringify({ image, results: await resultsOf(scenario, site) });
// A released fixture is never replaced.
const path = new URL(`../fixtures/format-${process.argv[2]}.json.gz`, import.meta.url);
writeFileSync(path, gzipSync(fixture), { flag: "wx" });
