// Stores a feature's fixture: npx jiti test/stored-format/write-feature-fixture.ts "<feature>"...
import { writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { FEATURES, finish, fixtureOf } from "./feature-scenarios.js";
import * as scenario from "./scenario.js";
import { imageOf, resultsOf } from "./site-image.js";

for (const feature of process.argv.slice(2)) {
  const site = new scenario.Site();
  await FEATURES[feature].begin(site, true);
  const image = await imageOf(scenario, site);
  await finish(site, feature);
  const fixture = JSON.stringify({ image, results: await resultsOf(scenario, site) });
  // A released fixture is never replaced.
  writeFileSync(fixtureOf(feature), gzipSync(fixture), { flag: "wx" });
}
