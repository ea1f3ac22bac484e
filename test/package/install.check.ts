// Installs the package as users do, with whatever versions the registry gives today.
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  statSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { afterAll, beforeAll, expect, test } from "vitest";
import manifest from "../../package.json" with { type: "json" };
import { filesIn } from "../cli/project/harness.js";
import { folderWith, ROOT } from "../support/apps.js";
import { expectToCountEvents, SHOP_SALES, unzipElsewhere } from "./deployed.js";
import { rowsIn, run } from "./programs.js";

const scratch = mkdtempSync(join(tmpdir(), "onceflow-install-"));
const checkout = join(scratch, "checkout");
const tarball = join(scratch, `onceflow-${manifest.version}.tgz`);
const tool = (name) => join(ROOT, "node_modules/.bin", name);
const readJson = (...path) => JSON.parse(readFileSync(join(...path), "utf8"));

// A fresh clone of the working tree, with nothing installed or built.
beforeAll(async () => {
  const { stdout } = await run(
    ROOT,
    "git",
    "ls-files",
    "-z",
    "--cached",
    "--others",
    "--exclude-standard",
  );
  for (const path of stdout.split("\0").filter((path) => path && existsSync(join(ROOT, path)))) {
    cpSync(join(ROOT, path), join(checkout, path));
  }
  const author = ["-c", "user.name=check", "-c", "user.email=check@example.com"];
  await run(checkout, "git", "init", "--quiet");
  await run(checkout, "git", "add", "--all");
  await run(checkout, "git", ...author, "commit", "--quiet", "--no-gpg-sign", "--message=check");
  await run(checkout, "npm", "pack", "--pack-destination", scratch);
});
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

const PIPELINE = `
  import { consoleSink, pipeline, sum } from "onceflow";
  export default pipeline("sums", (p) => {
    p.eventHub<{ k: string; n: number }>("in")
      .keyBy((event) => event.k)
      .aggregate("sums", { n: sum((event) => event.n) })
      .to(consoleSink());
  });`;
const SAMPLE = { "sums.mts": PIPELINE, "in.jsonl": '{"k":"a","n":2}\n{"k":"a","n":3}\n' };
const RUN = ["run", "sums.mts", "--input", "in=in.jsonl"];

const USER_CODE = `
  import { pipeline, tableSink } from "onceflow";
  import { registerPipeline } from "onceflow/azure";
  import { testPipeline } from "onceflow/testing";
  const copy = pipeline("copy", (p) => {
    const events = p.eventHub<{ n: number }>("in");
    events.to(tableSink("Copies"));
    // @ts-expect-error The types are real, and not \`any\`.
    void (() => events.map((event) => event.absent));
  });
  const run = testPipeline(copy);
  void run.deliver([{ n: 1 }]).then(() => console.log(typeof registerPipeline, run.rows()));`;

/** Installs into an empty project, then uses the types, the library and the command. */
async function expectToInstall(source) {
  const cwd = folderWith({
    "package.json": {},
    "esm.mts": USER_CODE,
    "cjs.cts": USER_CODE,
    ...SAMPLE,
  });
  // This refuses any package that does not support the running version of Node.
  await run(cwd, "npm", "install", "--engine-strict", source);
  const installed = Object.keys(readJson(cwd, "package-lock.json").packages);
  for (const name of [
    "azurite",
    "typescript",
    "vitest",
    "pg",
    "avsc",
    "snappyjs",
    "hyparquet",
    "hyparquet-writer",
    "vega-datasets",
  ]) {
    expect(installed).not.toContain(`node_modules/${name}`);
  }
  const types = ["--types", "node", "--typeRoots", join(ROOT, "node_modules/@types")];
  await run(cwd, tool("tsc"), "--strict", "--module", "nodenext", ...types, "esm.mts", "cjs.cts");
  for (const file of ["esm.mjs", "cjs.cjs"]) {
    expect((await run(cwd, "node", file)).stdout).toBe("function [ { n: 1 } ]\n");
  }
  const { stdout } = await run(cwd, "npx", "--no", "onceflow", ...RUN);
  expect(rowsIn(stdout).at(-1)).toEqual({ key: "a", n: 5 });
}

test("publint and Are the Types Wrong find nothing", async () => {
  await expect(run(scratch, tool("publint"), "--strict", tarball)).resolves.toBeDefined();
  await expect(run(scratch, tool("attw"), "--profile", "esm-only", tarball)).resolves.toBeDefined();
});

test("the tarball has an executable command, whole source maps and no tests", async () => {
  const unpacked = join(scratch, "unpacked");
  mkdirSync(unpacked);
  await run(unpacked, "tar", "-xzf", tarball, "--strip-components=1");
  expect(statSync(join(unpacked, manifest.bin.onceflow)).mode & 0o111).toBe(0o111);
  const files = filesIn(unpacked);
  expect(files.filter((path) => /^(test|demo|bench|dist\/demo)\/|tsbuildinfo/.test(path))).toEqual(
    [],
  );
  const sources = files
    .filter((path) => /^dist\/.*\.js$/.test(path))
    .flatMap((path) =>
      readJson(unpacked, `${path}.map`).sources.map((s) => join(dirname(path), s)),
    );
  expect(sources).toContain("src/index.ts");
  expect(sources.filter((path) => !files.includes(path))).toEqual([]);
});

test("it installs from the tarball", () => expectToInstall(tarball));

test("it installs from git", () => expectToInstall(`git+${pathToFileURL(checkout)}`));

test("npx runs a pipeline in a folder with nothing installed", async () => {
  const cwd = folderWith(SAMPLE);
  const { stdout } = await run(cwd, "npx", "--yes", "--package", tarball, "onceflow", ...RUN);
  expect(rowsIn(stdout).at(-1)).toEqual({ key: "a", n: 5 });
  expect(filesIn(cwd)).toEqual(Object.keys(SAMPLE).sort());
});

test("an app from an installed `init` installs, starts, passes, and its zip runs", async () => {
  const cwd = folderWith({});
  await run(cwd, "npx", "--yes", "--package", tarball, "onceflow", "init", "shop");
  const app = join(cwd, "shop");
  expect(existsSync(join(app, ".gitignore"))).toBe(true);
  await run(app, "npm", "install", "--engine-strict");
  expect(rowsIn((await run(app, "npm", "start", "--silent")).stdout)).toHaveLength(7);
  expect((await run(app, "npm", "test")).stdout).toMatch(/pass 2\n. fail 0/);
  await run(app, "npm", "run", "package");
  const deployed = unzipElsewhere(join(app, ".onceflow/app.zip"));
  expect(existsSync(join(deployed, "node_modules/azurite"))).toBe(false);
  await expectToCountEvents(deployed, SHOP_SALES);
});

test("a production install of the repository succeeds with no development tools", async () => {
  await run(checkout, "npm", "ci", "--omit=dev");
  const has = (name) => existsSync(join(checkout, "node_modules", name));
  expect(["commander", "azurite", "typescript"].filter(has)).toEqual(["commander"]);
});
