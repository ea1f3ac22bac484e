import { readdirSync } from "node:fs";
import { join } from "node:path";
import { ESLint } from "eslint";
import tseslint from "typescript-eslint";
import { expect, test } from "vitest";
import { ROOT } from "../support/apps.js";

// The project's own config. Only the type checker is off, since these files do not exist.
const eslint = new ESLint({ cwd: ROOT, overrideConfig: tseslint.configs.disableTypeChecked });

async function problemsIn(file, code) {
  const [{ messages }] = await eslint.lintText(code, { filePath: join(ROOT, "src", file) });
  return messages.map(({ message }) => message);
}

const saying = (text) => [expect.stringContaining(text)];

const LAYERS = [
  ["cli", "local"],
  ["azure", "testing"],
  ["engine", "sinks", "references", "monitor"],
  ["log", "operators", "pipeline", "formats"],
  ["ports", "values", "options", "async", "speed"],
];
const folders = LAYERS.flatMap((names, layer) => names.map((name) => ({ name, layer })));

test("every folder of src is in a layer", () => {
  const found = readdirSync(join(ROOT, "src"), { withFileTypes: true })
    .filter((entry) => entry.isDirectory())
    .map(({ name }) => name);
  expect(found.sort()).toEqual(LAYERS.flat().sort());
});

test.each(folders)("$name may import no higher layer, from any depth", async ({ name, layer }) => {
  const higher = folders.filter((other) => other.layer < layer);
  for (const depth of [1, 3]) {
    const file = `${name}/${"inner/".repeat(depth - 1)}file.ts`;
    const code = folders.map((to) => `import "${"../".repeat(depth)}${to.name}/a/b.js";`);
    expect(await problemsIn(file, code.join("\n"))).toEqual(
      higher.flatMap((to) => expect.stringMatching(`/${to.name}/a/b.js.*higher layer`)),
    );
  }
});

test.each([
  ['import type { A } from "../../azure/a.js"; export type B = A;', "higher layer"],
  ['export * from "../../azure/a.js";', "higher layer"],
  ['await import("../../azure/a.js");', "higher layer"],
  ['import "../../index.js";', "entry points"],
  ['import "onceflow/azure";', "entry points"],
  ['import "@azure/storage-blob";', "only through src/ports"],
  ['await import("@azure/storage-blob");', "only through src/ports"],
  ["Date.now();", "Clock port"],
  ["new Date();", "Clock port"],
  ["setTimeout(() => 0);", "Clock port"],
  ["Math.random();", "Random port"],
])("the core may not say %s, and the top layer may", async (code, reason) => {
  expect(await problemsIn("engine/time/file.ts", code)).toEqual(saying(reason));
  expect(await problemsIn("cli/run/file.ts", code)).toEqual([]);
});
