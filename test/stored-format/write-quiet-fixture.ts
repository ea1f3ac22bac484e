// Run in a checkout of the release whose format it is to hold:
// npx jiti test/stored-format/write-quiet-fixture.ts <version>
import { writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import * as scenario from "./quiet-scenario.js";
import { imageOf } from "./site-image.js";

const site = new scenario.Site();
await site.begin();
const fixture = JSON.stringify({ image: await imageOf(scenario, site) });
// A released fixture is never replaced.
const path = new URL(`../fixtures/format-${process.argv[2]}-quiet.json.gz`, import.meta.url);
writeFileSync(path, gzipSync(fixture), { flag: "wx" });
