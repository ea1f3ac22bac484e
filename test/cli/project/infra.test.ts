import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { appNameOf } from "../../../src/cli/project/infra/parameters.js";
import { appWith, folderWith, ROOT } from "../../support/apps.js";
import { command, entryWith, filesIn, SALES, salesApp, WITH_WEBHOOK } from "./harness.js";

const parametersIn = (app) => JSON.parse(readFileSync(join(app, "infra/pipelines.json"), "utf8"));

test("writes the templates, and all that the pipelines use, once each", async () => {
  const audit = `
    p.eventHub("Orders", { consumerGroup: "audit" }).to(tableSink("totals"));
    p.eventHub("enriched", { fetchConsumerGroup: false }).to(blobSink("archive"));`;
  const cwd = salesApp({ "app.js": entryWith({ sales: SALES, audit }) });
  expect(await command(["infra"], { cwd })).toMatchObject({ status: 0, stderr: "" });
  expect(parametersIn(cwd)).toEqual({
    hubs: [
      { name: "enriched", consumerGroups: [], uses: ["sink", "source"] },
      { name: "orders", consumerGroups: ["audit", "onceflow"], uses: ["source"] },
      { name: "sales-shuffle-1", consumerGroups: ["onceflow"], uses: ["shuffle"] },
    ],
    containers: ["archive", "onceflow"],
    tables: ["Shops", "Totals"],
  });
  expect(filesIn(join(cwd, "infra"))).toEqual(filesIn(join(ROOT, "infra")));
});

test("--check names the drift and writes nothing; a new run keeps the user's edits", async () => {
  const cwd = salesApp();
  await command(["infra"], { cwd });
  expect((await command(["infra", "--check"], { cwd })).status).toBe(0);
  writeFileSync(join(cwd, "infra/main.bicepparam"), "mine");
  writeFileSync(join(cwd, "app.js"), entryWith({ sales: SALES.replace("Totals", "Sums") }));

  const check = await command(["infra", "--check"], { cwd });
  expect(check.status).toBe(1);
  expect(check.stderr).toMatch(
    /Run `onceflow infra`.\s+missing: table "Sums"\s+unused: table "Totals"\n$/,
  );
  expect(parametersIn(cwd).tables).toContain("Totals");

  await command(["infra"], { cwd });
  expect(parametersIn(cwd).tables).toEqual(["Shops", "Sums"]);
  expect(readFileSync(join(cwd, "infra/main.bicepparam"), "utf8")).toBe("mine");
});

test("says what it leaves out: other connections, and hubs beyond the tier's limit", async () => {
  const body = `
    p.eventHub("devices", { connection: "IotHub" }).to(tableSink("Far", { connection: "Other" }));
    for (let n = 0; n < 11; n++) p.eventHub("hub" + n).to(tableSink("Table" + n));`;
  const cwd = salesApp({ "app.js": entryWith({ many: body }, WITH_WEBHOOK) });
  const { status, stderr } = await command(["infra"], { cwd });
  expect(status).toBe(0);
  expect(stderr).toMatch(/hub "devices" is not provisioned.*IotHub.*groups \$Default, onceflow/);
  expect(stderr).toMatch(/table "Far" is not provisioned.*Other/);
  expect(stderr).toMatch(/setting AlertHook is not provisioned/);
  expect(stderr).toMatch(/needs 11 hubs/);
  expect(JSON.stringify(parametersIn(cwd))).not.toMatch(/devices|Far/);
});

test("takes pipeline files where there is no app", async () => {
  const cwd = folderWith({});
  await command(["infra", join(ROOT, "templates/app/functions/shop-sales.ts")], { cwd });
  expect(parametersIn(cwd).tables).toEqual(["HourlySales"]);
});

test("ends even if the app leaves a timer running", async () => {
  const cwd = salesApp({ "app.js": `${entryWith({ sales: SALES })} setInterval(() => {}, 50);` });
  expect((await command(["infra"], { cwd })).status).toBe(0);
});

test.each([
  ["no app", () => folderWith({}), /is not a function app/],
  ["no build", () => appWith({}), /Build the app first/],
  ["no pipeline", () => appWith({ "app.js": "" }), /registers no pipeline/],
  [
    "a throw",
    () => appWith({ "app.js": 'throw new Error("oops")' }),
    /app.js failed to load: oops/,
  ],
  ["a file in the way", () => salesApp({ "infra/types.bicep": "" }), /would replace .*types.bicep/],
  ["a file for a folder", () => salesApp({ infra: "" }), /Check the path/],
])("%s is one line of complaint, and nothing is written", async (_, create, message) => {
  const cwd = create();
  const { status, stderr } = await command(["infra"], { cwd });
  expect([status, stderr.trim().split("\n")]).toEqual([1, [expect.stringMatching(message)]]);
  expect(existsSync(join(cwd, "infra/pipelines.json"))).toBe(false);
});

test.each([
  ["My Café App!", "my-cafe-app"],
  ["2024 'sales'", "sales"],
  ["東京", "onceflow-app"],
  ["onceflow", "onceflow-app"],
  ["a-name-of-very-many-and-long-words", "a-name-of-very-many-and"],
])("the folder %j gives the name %j", (folder, name) => {
  expect(appNameOf(join("/apps", folder))).toBe(name);
});

test("gives a shuffle hub the partitions that the code asks for", async () => {
  const cwd = salesApp();
  await command(["infra"], { cwd });
  writeFileSync(join(cwd, "app.js"), entryWith({ sales: SALES }, { shuffle: { partitions: 40 } }));
  const check = await command(["infra", "--check"], { cwd });
  expect(check.stderr).toContain('missing: 40 partition(s) of hub "sales-shuffle-1"');

  const { stderr } = await command(["infra"], { cwd });
  expect(stderr).toMatch(/needs 40 partitions, and a Standard hub has at most 32/);
  expect(parametersIn(cwd).hubs.map((hub) => hub.partitions)).toEqual([undefined, undefined, 40]);
});
