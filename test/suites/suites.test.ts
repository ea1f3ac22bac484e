import { execFile } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { join, relative } from "node:path";
import { promisify } from "node:util";
import { beforeAll, expect, test } from "vitest";
import { ROOT } from "../support/apps.js";

const read = (path) => readFileSync(join(ROOT, path), "utf8");
const withSlashes = (path) => path.replaceAll("\\", "/");

const { scripts } = JSON.parse(read("package.json"));
const runByCi = new Set(
  [...read(".ci/run").matchAll(/^[^#\n]*\bstep npm (?:run )?([\w:]+)/gm)].map(([, name]) => name),
);
const suites = Object.entries(scripts).flatMap(([name, command]) => {
  const config = /vitest run --config (\S+)$/.exec(command)?.[1];
  return config && runByCi.has(name) ? [{ name, config }] : [];
});

/** Vitest itself says what each config selects, in one process for all of them. */
const LIST_FILES = `
  import { createVitest } from "vitest/node";
  const lists = [];
  for (const config of process.argv.slice(1)) {
    const vitest = await createVitest("test", { config, watch: false });
    lists.push((await vitest.globTestSpecifications()).map(({ moduleId }) => moduleId));
    await vitest.close();
  }
  console.log(JSON.stringify(lists));`;

let suitesOf;
beforeAll(async () => {
  const args = ["--input-type=module", "--eval", LIST_FILES, ...suites.map(({ config }) => config)];
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: ROOT });
  const runs = JSON.parse(stdout).flatMap((paths, index) =>
    paths.map((path) => ({ file: withSlashes(relative(ROOT, path)), suite: suites[index].name })),
  );
  suitesOf = (file) => runs.filter((run) => run.file === file).map(({ suite }) => suite);
});

test("every test file is in exactly one of the suites that .ci/run runs", () => {
  const files = readdirSync(join(ROOT, "test"), { recursive: true })
    .map((name) => `test/${withSlashes(name)}`)
    .filter((file) => /\.(test|spec|check)\.[cm]?[jt]s$/.test(file));
  expect(files).toContain("test/suites/suites.test.ts");
  const misplaced = files.filter((file) => suitesOf(file).length !== 1);
  expect(misplaced.map((file) => ({ file, suites: suitesOf(file) }))).toEqual([]);
});

test("npm test kills an app on the real local stack", () => {
  expect(suitesOf("test/e2e/shuffle.test.ts")).toEqual(["test"]);
});

test("the GitHub workflow runs .ci/run", () => {
  expect(read(".github/workflows/ci.yml")).toMatch(/^ +- run: bash \.ci\/run$/m);
});
