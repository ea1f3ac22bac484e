import { mkdirSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { expectToCountEvents, SHOP_SALES } from "../../package/deployed.js";
import { rowsIn, run } from "../../package/programs.js";
import { folderWith, ROOT } from "../../support/apps.js";
import { command, filesIn } from "./harness.js";

/** Stands in for `npm install`, which `npm run check:package` really runs. */
async function installOffline(app) {
  const { dependencies } = JSON.parse(readFileSync(join(app, "package.json"), "utf8"));
  const modules = join(app, "node_modules");
  for (const folder of [".bin", "onceflow"]) mkdirSync(join(modules, folder), { recursive: true });
  const tarball = dependencies.onceflow.replace("file:", "");
  await run(app, "tar", "-xzf", tarball, "--strip-components=1", "-C", "node_modules/onceflow");
  for (const name of readdirSync(join(ROOT, "node_modules")).filter((name) => name[0] !== ".")) {
    symlinkSync(join(ROOT, "node_modules", name), join(modules, name));
  }
  symlinkSync("../typescript/bin/tsc", join(modules, ".bin/tsc"));
  symlinkSync("../onceflow/dist/src/cli/main.js", join(modules, ".bin/onceflow"));
}

test(
  "the new app starts, passes its tests and runs on the local host",
  { timeout: 600_000 },
  async () => {
    const cwd = folderWith({});
    const { status, stdout } = await command(["init", "My Shop"], { cwd });
    expect([status, stdout]).toEqual([0, expect.stringContaining("cd 'My Shop'\n  npm install")]);
    const app = join(cwd, "My Shop");
    const files = filesIn(app);
    expect(files).toEqual(expect.arrayContaining([".gitignore", "azure.yaml", "infra/main.bicep"]));
    expect(
      files.filter((path) => /APP-NAME|TARBALL/.test(readFileSync(join(app, path), "latin1"))),
    ).toEqual([]);
    expect(readFileSync(join(app, "infra/main.bicepparam"), "utf8")).toContain("name = 'my-shop'");

    await installOffline(app);
    const rows = rowsIn((await run(app, "npm", "start", "--silent")).stdout);
    const orders = rowsIn(readFileSync(join(app, "events/orders.jsonl"), "utf8"));
    const total = (items) => items.reduce((cents, item) => cents + item.cents, 0);
    expect(total(rows)).toBe(total(orders));
    expect((await run(app, "npm", "test")).stdout).toMatch(/pass 2\n. fail 0/);
    expect((await command(["infra", "--check"], { cwd: app })).status).toBe(0);
    await expectToCountEvents(app, SHOP_SALES);
  },
);

test.each([
  ["one of its files", { "host.json": "mine" }, ".", /would replace .*host.json/],
  ["a file where it needs a folder", { infra: "mine" }, ".", /would replace .*infra,/],
  ["a file with the app's name", { app: "mine" }, "app", /would replace .*app,/],
])("with %s in the way, nothing is written", async (_, files, folder, message) => {
  const cwd = folderWith(files);
  const { status, stderr } = await command(["init", folder], { cwd });
  expect([status, stderr]).toEqual([1, expect.stringMatching(message)]);
  expect(filesIn(cwd).map((path) => readFileSync(join(cwd, path), "utf8"))).toEqual(["mine"]);
});

test("a folder with other files will do", async () => {
  const cwd = folderWith({ "notes.txt": "mine" });
  const { status, stdout } = await command(["init", "."], { cwd });
  expect([status, stdout]).toEqual([0, expect.not.stringContaining("cd ")]);
  expect(filesIn(cwd)).toEqual(expect.arrayContaining(["notes.txt", "package.json"]));
});
