import { execFile } from "node:child_process";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { loadPipeline } from "../../src/cli/load-pipeline.js";
import { folderWith, ROOT } from "../support/apps.js";

const IMPORT = 'import { consoleSink, pipeline } from "onceflow";';
const PIPELINE = 'pipeline("loaded", (p) => { p.eventHub("h").to(consoleSink()); })';

/** Loads in a process of its own, from the built package, as the command line does. */
async function loadBuilt(cwd, file) {
  const built = (path) => JSON.stringify(pathToFileURL(join(ROOT, "dist/src", path)));
  const script = `
    const { loadPipeline } = await import(${built("cli/load-pipeline.js")});
    const { name } = await loadPipeline(${JSON.stringify(file)});
    const { PermanentError } = await import(${built("errors.js")});
    console.log(name, globalThis.seen === PermanentError);`;
  return promisify(execFile)(process.execPath, ["--input-type=module", "-e", script], { cwd });
}

test.each(["p.ts", "p.js", "p.mjs"])(
  "%s loads quietly with nothing installed, gets this very copy, and writes nothing",
  async (file) => {
    const directory = folderWith({
      [file]: `${IMPORT}
        import { registerPipeline } from "onceflow/azure";
        import "onceflow/testing";
        import "./helper.mjs";
        const loaded = await Promise.resolve(${PIPELINE});
        registerPipeline(loaded);
        export default loaded;`,
      "helper.mjs": 'import { PermanentError } from "onceflow"; globalThis.seen = PermanentError;',
      "node_modules/.keep": "",
    });
    const before = readdirSync(directory, { recursive: true });
    expect(await loadBuilt(directory, file)).toEqual({ stdout: "loaded true\n", stderr: "" });
    expect(readdirSync(directory, { recursive: true })).toEqual(before);
  },
);

test("an installed copy of onceflow is passed over", async () => {
  const directory = folderWith({
    "p.mjs": `${IMPORT} import { PermanentError } from "onceflow";
      globalThis.seen = PermanentError; export default ${PIPELINE};`,
    "node_modules/onceflow/index.js": "console.error('the other copy');",
  });
  expect(await loadBuilt(directory, "p.mjs")).toEqual({ stdout: "loaded true\n", stderr: "" });
});

test("TypeScript may import its neighbours by their built names", async () => {
  const directory = folderWith({
    "p.ts": 'export { made as default } from "./made.js";',
    "made.ts": `${IMPORT} enum Unused { A } export const made: unknown = ${PIPELINE};`,
  });
  expect((await loadPipeline(join(directory, "p.ts"))).name).toBe("loaded");
});

test("CommonJS exports its pipeline as module.exports", async () => {
  const directory = folderWith({
    "p.js": `const { consoleSink, pipeline } = require("onceflow"); module.exports = ${PIPELINE};`,
  });
  expect((await loadPipeline(join(directory, "p.js"))).name).toBe("loaded");
});

test.each([
  ["absent.ts", undefined, /absent.ts does not exist/],
  ["p.json", "{}", /is not a pipeline file/],
  ["p.ts", "const a = 1;\nconst = ;", /failed to load: .*Unexpected token.*p\.ts:2:/],
  ["p.ts", '\n\nthrow new Error("at load");', /failed to load: at load \(.*p\.ts:3\)/],
  ["p.ts", 'import "no-such-package";', /imports "no-such-package", which was not found/],
  ["p.ts", "export default () => {};", /exports a function by default, not a pipeline/],
  ["p.ts", `${IMPORT} export const job = ${PIPELINE};`, /no default export.*export default job;/],
  ["p.ts", `${IMPORT} export default pipeline("?", () => {});`, /^INVALID_PIPELINE/],
])("%s holding %j is refused", async (file, source, message) => {
  const directory = folderWith(source === undefined ? {} : { [file]: source });
  await expect(loadPipeline(join(directory, file))).rejects.toThrow(message);
});
