import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { MUTANTS } from "./catalogue.js";
import { applyMutant, mutant, patch } from "./mutant.js";

const read = (file) => readFileSync(new URL(`../../../${file}`, import.meta.url), "utf8");

test.each(MUTANTS)("the patch still applies: $name", (each) => {
  const changed = applyMutant(each, read);
  expect(changed.size).toBeGreaterThan(0);
  for (const [file, text] of changed) expect(text).not.toBe(read(file));
});

test.each(["no match", "a match, a match"])("a patch is refused on %j", (text) => {
  const stale = mutant("stale", patch("file.ts", "a match", "other"));
  expect(() => applyMutant(stale, () => text)).toThrow(/"stale" no longer applies/);
});
