import { createServer } from "node:net";
import { join } from "node:path";
import {
  TableClient,
  TableServiceClient,
  generateTableSas,
  AzureNamedKeyCredential,
} from "@azure/data-tables";
import { EventHubConsumerClient } from "@azure/event-hubs";
import { AccountSASPermissions, BlobServiceClient } from "@azure/storage-blob";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { AzureHub } from "../../../src/azure/event-hub.js";
import { createAzureServices } from "../../../src/azure/services.js";
import { Connections } from "../../../src/azure/settings.js";
import { checkServices } from "../../../src/cli/project/doctor/examine.js";
import { createRuntime } from "../../../src/engine/runtime.js";
import { blobSink, pipeline, tableSink } from "../../../src/index.js";
import { startAzurite } from "../../../src/local/azurite.js";
import { startLocalHub } from "../../../src/local/hub/index.js";
import { planOf } from "../../../src/pipeline/plan.js";
import { folderWith, ROOT } from "../../support/apps.js";
import { readTable } from "../../support/tables.js";
import { command, entryWith, HOST_JSON, SALES, salesApp, WITH_WEBHOOK } from "./harness.js";

const HUBS = ["orders", "sales-shuffle-1", "enriched"];
const TABLES = ["Shops", "Totals"];
const INSECURE = { allowInsecureConnection: true };
let azurite, blobs;

beforeAll(async () => {
  azurite = await startAzurite();
  blobs = BlobServiceClient.fromConnectionString(azurite.connectionString);
  for (const name of ["onceflow", "archive"]) await blobs.createContainer(name);
  for (const name of TABLES) {
    await TableClient.fromConnectionString(azurite.connectionString, name, INSECURE).createTable();
  }
});
afterAll(() => azurite.close());

async function setUp(hubs = HUBS.map((name) => ({ name, consumerGroups: ["onceflow"] }))) {
  const server = await startLocalHub({ hubs: hubs.map((hub) => ({ partitions: 2, ...hub })) });
  onTestFinished(() => server.close());
  const env = {
    EventHubConnection: server.connectionString,
    AzureWebJobsStorage: azurite.connectionString,
  };
  return { server, env };
}

async function doctor(cwd, env, ...flags) {
  const { status, stdout } = await command(["doctor", "--json", ...flags], { cwd, env });
  const { ok, findings } = JSON.parse(stdout);
  return { status, ok, findings, stdout, problems: problemsIn(findings) };
}

const problemsIn = (findings) =>
  findings
    .filter(({ level }) => level !== "ok")
    .map(({ level, subject, message, fix }) => `${level} ${subject}: ${message} | ${fix}`);
const matching = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));

async function contents(env) {
  const held = [];
  for await (const { name } of blobs.listContainers()) {
    held.push(name);
    for await (const blob of blobs.getContainerClient(name).listBlobsFlat()) held.push(blob.name);
  }
  const tables = TableServiceClient.fromConnectionString(azurite.connectionString, INSECURE);
  for await (const { name } of tables.listTables()) {
    held.push(name, await readTable(azurite.connectionString, name));
  }
  for (const name of HUBS) {
    const hub = new AzureHub(name, { connectionString: env.EventHubConnection });
    held.push(await hub.describePartition("0"), await hub.describePartition("1"));
    await hub.close();
  }
  return held;
}

/** Reads as a trigger does. Gives the errors that the reader meets. */
async function holdWithEpoch(server, hub, group) {
  const client = new EventHubConsumerClient(group, server.connectionString, hub);
  onTestFinished(() => client.close());
  const errors = [];
  await new Promise((opened) => {
    const handlers = {
      processEvents: async () => opened(),
      processError: async (e) => void errors.push(e),
    };
    client.subscribe("0", handlers, { ownerLevel: 1, maxWaitTimeInSeconds: 0.1 });
  });
  return errors;
}

describe("the command", () => {
  test("passes a sound set-up, and changes nothing, with a trigger running", async () => {
    const { env, server } = await setUp();
    const triggerErrors = await holdWithEpoch(server, "orders", "$Default");
    const before = await contents(env);
    // The settings come from the file, and the app's chatter must not spoil the JSON.
    const cwd = salesApp({
      "local.settings.json": { Values: env },
      "app.js": `${entryWith({ sales: SALES })} console.log("hello");`,
    });
    const { status, ok, findings, problems } = await doctor(cwd, {}, "--strict");
    expect({ status, ok, problems }).toEqual({ status: 0, ok: true, problems: [] });
    expect(findings.map(({ subject, message }) => `${subject} ${message}`)).toEqual(
      expect.arrayContaining([
        'consumer group "$Default" of hub "orders" is being read by a trigger or worker',
        'consumer group "onceflow" of hub "sales-shuffle-1" can be read',
        'hub "enriched" can be sent to',
        'container "onceflow" can be read and written',
        'table "Shops" can be read',
        'table "Totals" can be read and written',
        'pipeline "sales" has not run here yet',
      ]),
    );
    expect(await contents(env)).toEqual(before);
    expect(triggerErrors).toEqual([]);
  });

  test("names each hub, group and table that is missing or taken", async () => {
    const { env, server } = await setUp([
      { name: "orders" },
      { name: "sales-shuffle-1", consumerGroups: ["onceflow"] },
    ]);
    await holdWithEpoch(server, "sales-shuffle-1", "onceflow");
    const sales = SALES.replace("Shops", "Absent").replace(
      '"orders"',
      '"orders", { consumerGroup: "mine" }',
    );
    const { status, ok, problems } = await doctor(
      salesApp({ "app.js": entryWith({ sales }) }),
      env,
    );
    expect([status, ok]).toEqual([3, false]);
    expect(problems).toEqual(
      matching(
        /^error hub "enriched": does not exist \| Run `onceflow infra`/,
        /^error consumer group "mine" of hub "orders": .*trigger cannot start/,
        /^error consumer group "onceflow" of hub "orders": does not exist.*Basic tier/,
        /^error consumer group "onceflow" of hub "sales-shuffle-1": .*holds it.*another group/,
        /^error table "Absent": does not exist, and a lookup reads it/,
      ),
    );
  });

  test("warnings fail only with --strict, and what is missing is not created", async () => {
    const { env } = await setUp();
    const sales = SALES.replace("Totals", "Later").replace("archive", "later");
    const cwd = salesApp({ "app.js": entryWith({ sales }) });
    const before = await contents(env);
    const { status, stdout } = await command(["doctor"], { cwd, env });
    expect(status).toBe(0);
    expect(stdout).toMatch(
      /^warning table "Later": does not exist yet.*\n {8}Fix: The first write/m,
    );
    expect(stdout).toMatch(/\n0 errors, 2 warnings.\n$/);
    expect((await doctor(cwd, env, "--strict")).status).toBe(3);
    expect(await contents(env)).toEqual(before);
  });

  test("reports bad settings and a bad host.json together, with no value shown", async () => {
    const host = {
      extensionBundle: { ...HOST_JSON.extensionBundle, version: "[3.*, 4.0.0)" },
      functionTimeout: "00:02:00",
      logging: { logLevel: { default: "None" } },
      extensions: { eventHubs: { minEventBatchSize: 500, enableCheckpointing: false } },
    };
    const { status, problems, stdout } = await doctor(
      salesApp({ "host.json": host, "app.js": entryWith({ sales: SALES }, WITH_WEBHOOK) }),
      {
        EventHubConnection: "SharedAccessKey=hunter2",
        APPLICATIONINSIGHTS_CONNECTION_STRING: "hunter2",
        FUNCTIONS_WORKER_RUNTIME: "python",
        "AzureWebJobs.sales_tick.Disabled": "true",
      },
    );
    expect(status).toBe(3);
    expect(problems).toEqual(
      matching(
        /^error host.json: its version/,
        /^error host.json: .*extension bundle/,
        /^error host.json: minEventBatchSize/,
        /^warning host.json: a batch holds at most 100/,
        /^warning host.json: host checkpoints are off/,
        /^warning host.json: functionTimeout/,
        /^warning host.json: the log level is None/,
        /^warning host.json: .*samples traces/,
        /^error setting FUNCTIONS_WORKER_RUNTIME/,
        /^warning setting AzureWebJobs.sales_tick.Disabled/,
        /^warning setting AlertHook: is not set/,
        /^error setting AzureWebJobsStorage: .*is not set.* \| Set it to/,
        /^error setting EventHubConnection: .*not an Event Hubs connection string \| Write/,
      ),
    );
    expect(stdout).not.toContain("hunter2");
  });

  test("weighs the real hubs against the instance in infra/, unless told otherwise", async () => {
    const wide = HUBS.map((name) => ({ name, partitions: 3, consumerGroups: ["onceflow"] }));
    const { env } = await setUp(wide);
    const cwd = salesApp({ "infra/main.bicepparam": "param instanceMemoryMB = 2048" });
    const [small, told] = await Promise.all([
      doctor(cwd, env),
      doctor(cwd, env, "--instance-memory", "4096", "--event-bytes", "250000"),
    ]);
    expect([small.status, small.problems]).toEqual([
      0,
      matching(/^warning function "sales_on_shuffle-1": with 3 shards .* has 2,048 \| .*to 4096/),
    ]);
    expect(told.problems).toEqual(
      matching(/"sales_on_orders": .*has 4,096/, /"sales_on_shuffle-1": /, /"sales_tick": /),
    );
  });

  test("an app that cannot load is a finding", async () => {
    const { status, problems } = await doctor(salesApp({ "host.json": "{," }), {});
    expect([status, problems]).toEqual([3, matching(/host.json is not valid JSON \| Check its/)]);
  });

  test("falls back on a running dev stack, and --dev insists on one", async () => {
    const { env } = await setUp();
    const cwd = salesApp({ ".onceflow/dev.json": { pid: process.pid, settings: env } });
    const { findings, problems } = await doctor(cwd, {});
    expect([findings[0].message, problems]).toEqual([expect.stringMatching(/onceflow dev/), []]);
    // Its hubs have 2 partitions, and the templates would make 4.
    expect(findings.at(-1).message).toMatch(/fits in 4,096 MiB; .* up to 4,0\d\d MiB$/);
    expect((await doctor(salesApp(), env, "--dev")).problems).toEqual(matching(/is not running/));
  });

  test("checks a pipeline file with no app", async () => {
    const { env } = await setUp();
    const file = join(ROOT, "templates/app/functions/shop-sales.ts");
    const { problems } = await doctor(folderWith({}), env, file);
    expect(problems).toEqual(matching(/hub "shop-sales-shuffle-1"/, /table "HourlySales"/));
  });
});

describe("the services", () => {
  const planNamed = (name) =>
    planOf(
      pipeline(name, (p) => {
        const orders = p.eventHub("orders");
        orders.to(tableSink("Totals"));
        orders.to(blobSink("archive"));
      }),
    );
  const check = async (
    settings,
    { plan = planNamed("small"), timeoutMs = 100_000, credential } = {},
  ) => {
    const connections = new Connections(settings, () => credential);
    const { findings } = await checkServices([plan], connections, { timeoutMs, hasHost: true });
    return problemsIn(findings);
  };

  test("a wrong key is refused access", async () => {
    const { env } = await setUp();
    const AzureWebJobsStorage = env.AzureWebJobsStorage.replace(
      "AccountKey=Eby8",
      "AccountKey=AAAA",
    );
    const refused = /refused to let us read it .* \| Put a current key/;
    expect(await check({ ...env, AzureWebJobsStorage })).toEqual(
      matching(refused, refused, refused),
    );
  });

  test("a signature that may only read is found out", async () => {
    const { env } = await setUp();
    const expiresOn = new Date(Date.now() + 3_600_000);
    const blobUrl = new URL(
      blobs.generateAccountSasUrl(expiresOn, AccountSASPermissions.parse("rl")),
    );
    const part = (name) => new RegExp(`${name}=([^;]+)`).exec(env.AzureWebJobsStorage)[1];
    const key = new AzureNamedKeyCredential(part("AccountName"), part("AccountKey"));
    const tableSas = generateTableSas("Totals", key, { expiresOn, permissions: { query: true } });
    const plan = planOf(
      pipeline(
        "signed",
        (p) => void p.eventHub("orders").to(tableSink("Totals", { connection: "Tables" })),
      ),
    );
    const settings = {
      ...env,
      AzureWebJobsStorage: `BlobEndpoint=${part("BlobEndpoint")};SharedAccessSignature=${blobUrl.search.slice(1)}`,
      Tables: `TableEndpoint=${part("TableEndpoint")};SharedAccessSignature=${tableSas}`,
    };
    expect(await check(settings, { plan })).toEqual(
      matching(
        /container "onceflow": .*refused to let us write/,
        /table "Totals": .*refused to let us write/,
      ),
    );
  });

  test("services that never answer are given up on", async () => {
    const silent = createServer((socket) => {
      socket.on("error", () => {});
      onTestFinished(() => void socket.destroy());
    });
    await new Promise((listening) => silent.listen(0, "127.0.0.1", listening));
    onTestFinished(() => void silent.close());
    const { env } = await setUp();
    const moved = Object.entries(env).map(([name, value]) => [
      name,
      value.replace(/127\.0\.0\.1:\d+/g, `127.0.0.1:${silent.address().port}`),
    ]);
    const problems = await check(Object.fromEntries(moved), { timeoutMs: 300 });
    expect(problems).toEqual(
      matching(...Array(4).fill(/^error .*(in time|within 300 ms) \| Check/)),
    );
  });

  test("a failure to sign in says how to", async () => {
    const { env } = await setUp();
    const failure = Object.assign(new Error("no identity here"), {
      name: "CredentialUnavailableError",
    });
    const settings = {
      EventHubConnection: env.EventHubConnection,
      AzureWebJobsStorage__serviceUri: blobs.url.replace("http:", "https:"),
    };
    const problems = await check(settings, {
      credential: { getToken: () => Promise.reject(failure) },
    });
    expect(problems).toEqual(
      matching(...Array(3).fill(/no identity here \| Sign in with `az login`/)),
    );
  });

  test("an EntityPath that replaces the hub is pointed out", async () => {
    const { env } = await setUp();
    const EventHubConnection = `${env.EventHubConnection};EntityPath=enriched`;
    expect(await check({ ...env, EventHubConnection })).toEqual(
      matching(/^warning hub "orders": the EntityPath .* "enriched"/),
    );
  });

  test("a shuffle that is wider than its hub, or not as wide as it runs, is found", async () => {
    const { env } = await setUp();
    const build = (p) =>
      p
        .eventHub("orders")
        .keyBy((o) => o.shop)
        .fold("n", 0, (n) => n + 1)
        .to(tableSink("Totals"));
    const planWith = (partitions) =>
      planOf(pipeline("wide", build, { shuffle: { hubPrefix: "sales", partitions } }));
    expect(await check(env, { plan: planWith(3) })).toEqual(
      matching(/^error hub "sales-shuffle-1": has 2 partition.* asks for 3 \| Lower the option/),
    );
    const services = createAzureServices({ settings: env });
    const runtime = createRuntime(planWith(1), services);
    await runtime.shardsOf("orders");
    await runtime.close().finally(() => services.close());
    expect(await check(env, { plan: planWith(1) })).toEqual([]);
    expect(await check(env, { plan: planWith(2) })).toEqual(
      matching(/shuffle.partitions is 2, .* \| Set it to 1, or run `onceflow reset`/),
    );
  });

  test.each([32, 200])("a hub of %i partitions passes", async (partitions) => {
    const { env } = await setUp([{ name: "orders", partitions, consumerGroups: ["onceflow"] }]);
    expect(await check(env)).toEqual([]);
  });

  test("a recreated hub and a damaged manifest are found", async () => {
    const { env, server } = await setUp();
    const plan = planNamed("used");
    const services = createAzureServices({ settings: env });
    const runtime = createRuntime(plan, services);
    await runtime.shardsOf("orders");
    await runtime.close().finally(() => services.close());
    expect(await check(env, { plan })).toEqual([]);

    server.deleteHub("orders");
    server.ensureHub({ name: "orders", partitions: 2, consumerGroups: ["onceflow"] });
    expect(await check(env, { plan })).toEqual(matching(/HUB_RECREATED \| .*`onceflow reset`/));

    await blobs.getContainerClient("onceflow").uploadBlockBlob("used/manifest", "junk", 4);
    expect(await check(env, { plan })).toEqual(
      matching(/^error pipeline "used": .*used\/manifest/),
    );
  });
});
