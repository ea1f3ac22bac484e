// Runs the infrastructure check, with the real compiler, on templates that are broken on purpose.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { command, entryWith, SALES, salesApp } from "../cli/project/harness.js";
import { runScript } from "../support/cli.js";

async function check(edits, app = salesApp()) {
  await command(["infra"], { cwd: app });
  for (const [file, from, to] of edits) {
    const text = readFileSync(join(app, file), "utf8");
    expect(text).toContain(from);
    writeFileSync(join(app, file), text.replace(from, to));
  }
  const script = runScript("scripts/check-infra.js", [app]);
  const status = await script.exited;
  const failures = [...script.stdout.matchAll(/^FAILED {2}(.*)/gm)].map(([, claim]) => claim);
  return { status, failures, stdout: script.stdout, stderr: script.stderr };
}

const PARAMETERS = "infra/main.bicepparam";
const HUBS = "infra/modules/event-hubs.bicep";
const STORAGE = "infra/modules/storage.bicep";
const APP = "infra/modules/function-app.bicep";

test("passes with every optional parameter in use", async () => {
  const { status, failures, stdout } = await check([
    [PARAMETERS, "alertEmail = ''", "alertEmail = 'ops@example.com'"],
    [PARAMETERS, "senderPrincipalIds = []", "senderPrincipalIds = ['a', 'b']"],
    [PARAMETERS, "operatorPrincipalIds = []", "operatorPrincipalIds = ['c']"],
    [
      PARAMETERS,
      "partitionCount = 4",
      "partitionCounts = { orders: 8 }\nparam appSettings = { A: 'b' }",
    ],
  ]);
  expect({ status, failures }).toEqual({ status: 0, failures: [] });
  expect(stdout).toContain("ok      the app has Event Hubs Data Sender on eventhubs/enriched");
});

test("gives a shuffle hub the partitions that the code asks for", async () => {
  const wide = () =>
    salesApp({ "app.js": entryWith({ sales: SALES }, { shuffle: { partitions: 9 } }) });
  expect(await check([], wide())).toMatchObject({ status: 0, failures: [] });
  const { failures } = await check([[HUBS, " ?? hub.?partitions", ""]], wide());
  expect(failures).toEqual(["hub sales-shuffle-1 has at least 9 partitions"]);
});

test("fails, naming each fault, on templates that compile but do not suit the code", async () => {
  const { status, failures } = await check([
    ["app.js", '"Totals"', '"Sums"'],
    [HUBS, "for group in groups", "for group in skip(groups, 1)"],
    [HUBS, "contains(hub.uses, 'sink')", "contains(hub.uses, 'source')"],
    [HUBS, "minimumTlsVersion: '1.2'", "minimumTlsVersion: '1.0'"],
    [STORAGE, "allowSharedKeyAccess: false", "allowSharedKeyAccess: true"],
    [APP, "EventHubConnection__clientId", "EventHubsConnection__clientId"],
    [APP, "endpoint(storageName, 'table')", "endpoint(storageName, 'queue')"],
    [APP, "version: '22'", "version: '20'"],
    ["infra/main.bicep", "[eventHubs, storage, monitoring]", "[storage, monitoring]"],
    ["infra/modules/alerts.bicep", "name: 'Ack'", "name: 'Acks'"],
  ]);
  expect(status).toBe(1);
  expect(failures).toEqual([
    "pipelines.json is current (`npm run infra` writes it)",
    "hub orders has the consumer group onceflow",
    "table Sums exists",
    "the app has Event Hubs Data Sender on eventhubs/enriched",
    "the app needs Event Hubs Data Sender on eventhubs/orders, which it is given",
    "the settings for EventHubConnection reach the namespace as the app's identity",
    "the settings for AzureWebJobsStorage reach the table service as the app's identity",
    "the app runs Node 22",
    "the app is deployed after its hubs, storage and roles",
    "the storage account takes no keys",
    "the namespace needs TLS 1.2 or later",
    "a rule watches for Ack alerts",
  ]);
});

test.each([
  ["a warning in a module", [STORAGE, "accessTier:", "accessTeir:"], /Warning BCP\d+.*accessTeir/],
  ["a misspelt parameter", [PARAMETERS, "'Standard'", "'Standart'"], /Error BCP\d+.*Standart/],
  ["a tier with too few groups", [PARAMETERS, "'Standard'", "'Basic'"], /Basic tier has only/],
])("fails on %s", async (_, edit, message) => {
  expect(await check([edit])).toMatchObject({ status: 1, stderr: expect.stringMatching(message) });
});
