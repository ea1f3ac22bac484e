import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { unzipSync } from "fflate";
import { expect, test } from "vitest";
import { productionPackages } from "../../../src/cli/project/package/production-packages.js";
import { folderWith, ROOT } from "../../support/apps.js";
import { expectToCountEvents, unzipElsewhere } from "../../package/deployed.js";
import { command, salesApp } from "./harness.js";

/** An app with no dependency on onceflow, which enters its plan in the registry by hand. */
function smallApp(files = {}) {
  return folderWith({
    "host.json": {},
    "package.json": {
      type: "module",
      main: "dist/app.js",
      dependencies: { used: "1" },
      devDependencies: { tool: "1" },
    },
    "dist/app.js": `
      import "./more.js";
      globalThis[Symbol.for("onceflow.registry")] = { plans: [{}], suspensions: 0 };`,
    "dist/more.js": 'import "used";',
    "node_modules/used/package.json": {},
    "node_modules/used/index.js": "",
    "node_modules/tool/package.json": {},
    "node_modules/tool/index.js": "",
    ...files,
  });
}

test(
  "this app's zip holds no development tool, and runs elsewhere",
  { timeout: 600_000 },
  async () => {
    const out = join(folderWith({}), "app.zip");
    const run = await command(["package", "--exclude", "dist/demo", "dist/bench", "--out", out], {
      cwd: ROOT,
    });
    expect(run).toMatchObject({ status: 0, stderr: "" });
    const app = unzipElsewhere(out);

    const { packages } = JSON.parse(readFileSync(join(ROOT, "package-lock.json"), "utf8"));
    const shipped = Object.keys(packages).filter((path) => path && existsSync(join(app, path)));
    expect(shipped).toContain("node_modules/@azure/event-hubs");
    expect(shipped.filter((path) => packages[path].dev)).toEqual([]);
    expect(shipped).not.toContain("node_modules/azurite");

    const flight = {
      date: "2001/01/01 06:00",
      delay: 5,
      distance: 100,
      origin: "SFO",
      destination: "JFK",
    };
    await expectToCountEvents(app, {
      hub: "arrivals",
      events: [flight, flight, flight],
      table: "DestinationTotals",
      row: { key: "JFK", flights: 3, miles: 300 },
    });
  },
);

test("takes what is asked for and no secrets, and gives the same bytes twice", async () => {
  const cwd = smallApp({
    "local.settings.json": { Values: { Key: "secret" } },
    "notes.txt": "",
    "data/rates.csv": "",
    "data/.env": "",
    "dist/local.settings.json": {},
    "dist/app.js.map": "",
    "dist/app.d.ts": "",
    "dist/test/app.test.js": "",
  });
  const zip = async () => {
    const run = await command(["package", "--include", "data", "--exclude", "./dist/test/"], {
      cwd,
    });
    expect(run.status).toBe(0);
    return readFileSync(join(cwd, ".onceflow/app.zip"));
  };
  const first = await zip();
  expect(Object.keys(unzipSync(first)).sort()).toEqual([
    "data/rates.csv",
    "dist/app.js",
    "dist/more.js",
    "host.json",
    "node_modules/used/index.js",
    "node_modules/used/package.json",
    "package.json",
  ]);
  writeFileSync(join(cwd, "host.json"), "{}");
  expect(await zip()).toEqual(first);
});

test.each([
  [
    "imports a development tool",
    { "dist/more.js": 'import "tool";' },
    [],
    /'tool'.*"devDependencies"/,
  ],
  [
    "lacks a package",
    { "node_modules/used/package.json": { dependencies: { gone: "1" } } },
    [],
    /gone is not installed/,
  ],
  ["includes a path outside", {}, ["--include", "../other"], /outside the app/],
  ["includes nothing", {}, ["--include", "typo"], /there is no typo/],
])("an app that %s gets no zip", async (_, files, flags, message) => {
  const cwd = smallApp(files);
  const { status, stderr } = await command(["package", ...flags], { cwd });
  expect([status, stderr]).toEqual([1, expect.stringMatching(message)]);
  expect(existsSync(join(cwd, ".onceflow"))).toBe(false);
});

test("finds packages as Node does, and leaves out optional peers", () => {
  const root = folderWith({
    "package.json": { dependencies: { a: "1" }, optionalDependencies: { absent: "1" } },
    "node_modules/a/package.json": {
      dependencies: { "@s/b": "2" },
      peerDependencies: { peer: "1", extra: "1" },
      peerDependenciesMeta: { extra: { optional: true } },
    },
    "node_modules/a/node_modules/@s/b/package.json": { dependencies: { a: "1" } },
    "node_modules/@s/b/package.json": {},
    "node_modules/peer/package.json": {},
    "node_modules/extra/package.json": {},
  });
  expect(productionPackages(root)).toEqual([
    "node_modules/a",
    "node_modules/a/node_modules/@s/b",
    "node_modules/peer",
  ]);
});

test("a linked package is refused", () => {
  const app = salesApp({ "package.json": { dependencies: { onceflow: "*" } } });
  expect(() => productionPackages(app)).toThrow(/onceflow is a link.*--install-links/);
});
