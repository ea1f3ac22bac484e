import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { EventHubProducerClient } from "@azure/event-hubs";
import { BlobServiceClient } from "@azure/storage-blob";
import { Decimal, decodeTableEntity, isTombstone } from "onceflow";
import ts from "typescript";
import { expect, onTestFinished, test } from "vitest";
import { createAzureServices } from "../../src/azure/services.js";
import { loadPlan } from "../../src/cli/load-pipeline.js";
import { startLocalStack } from "../../src/local/stack.js";
import { SAMPLES } from "../docs/trials/recipes.js";
import { launch } from "../local/host/harness.js";
import { appWith, eventually, ROOT } from "../support/apps.js";
import { readTable } from "../support/tables.js";
import { parseLines, range } from "./site.js";

const PARTITIONS = 3;
const samples = Object.values(SAMPLES);

/** One app with every recipe of the page, changed only by taking the types out. */
async function recipesApp() {
  const page = readFileSync(join(ROOT, "docs/recipes.md"), "utf8");
  const compilerOptions = { target: ts.ScriptTarget.ES2023, module: ts.ModuleKind.ES2022 };
  const recipes = [...page.matchAll(/^```ts\n([^]*?)^```$/gm)].map(([, code], index) => [
    `recipe-${index}.js`,
    ts.transpile(code, compilerOptions),
  ]);
  const directory = appWith({
    ...Object.fromEntries(recipes),
    "host.json": readFileSync(join(ROOT, "host.json"), "utf8"),
    "app.js": [
      'import { registerPipeline } from "onceflow/azure";',
      ...recipes.map(([file], i) => `import p${i} from "./${file}"; registerPipeline(p${i});`),
    ].join("\n"),
  });
  symlinkSync(join(ROOT, "node_modules/zod"), join(directory, "node_modules/zod"), "junction");
  const plans = [];
  for (const [file] of recipes) plans.push(await loadPlan(join(directory, file)));
  return { directory, plans };
}

async function send(connectionString, hub, events) {
  // A retried send could store its events twice.
  const options = { retryOptions: { maxRetries: 0 } };
  const producer = new EventHubProducerClient(connectionString, hub, options);
  try {
    for (const [partition, event] of events) {
      const body = Buffer.from(typeof event === "string" ? event : JSON.stringify(event));
      await producer.sendBatch([{ body }], { partitionId: String(partition) });
    }
  } finally {
    await producer.close();
  }
}

async function readBlobs(connectionString, containerName, prefix = "") {
  const service = BlobServiceClient.fromConnectionString(connectionString);
  const container = service.getContainerClient(containerName);
  if (!(await container.exists())) return [];
  const rows = [];
  for await (const { name } of container.listBlobsFlat({ prefix })) {
    const bytes = await container.getBlobClient(name).downloadToBuffer();
    rows.push(...parseLines(String(name.endsWith(".gz") ? gunzipSync(bytes) : bytes)));
  }
  return rows;
}

/** Drops what was sent again after the kill, as the manual tells a reader to. */
async function readHub(hub) {
  const events = new Map();
  for (const partition of range(PARTITIONS).map(String)) {
    const { lastSequenceNumber } = await hub.describePartition(partition);
    for (let next = 0; next <= lastSequenceNumber;) {
      const read = await hub.read({
        consumerGroup: "$Default",
        partition,
        from: { sequenceNumber: next },
        throughSequenceNumber: lastSequenceNumber,
        maxEvents: 1000,
        maxBytes: 1_000_000,
      });
      next += read.length;
      for (const { body, properties } of read) {
        const stamp = [partition, properties["onceflow-sender"], properties["onceflow-place"]];
        events.set(stamp.join(" "), {
          id: properties["onceflow-id"] ?? stamp.join(" "),
          isDelete: properties["onceflow-change"] === "delete",
          value: JSON.parse(Buffer.from(body).toString()),
        });
      }
    }
  }
  return [...events.values()];
}

function standingRows(changes) {
  const lastById = new Map(changes.map((change) => [change.id, change]));
  return [...lastById.values()].filter(({ isDelete }) => !isDelete).map(({ value }) => value);
}

/** JSON has a Decimal as a number. The tables are where every digit is compared. */
const asInJson = (row) =>
  Object.fromEntries(
    Object.entries(row).map(([name, v]) => [name, v instanceof Decimal ? v.toNumber() : v]),
  );
const textOf = (row) => JSON.stringify(row, Object.keys(row).sort());
const sorted = (rows) => rows.toSorted((a, b) => textOf(a).localeCompare(textOf(b)));

test("the recipes give their rows over three partitions, though the app is killed", async () => {
  const { directory, plans } = await recipesApp();
  expect(plans.map(({ name }) => name)).toEqual(Object.keys(SAMPLES));
  const stack = await startLocalStack(plans, { partitions: PARTITIONS });
  const { settings, hubConnectionString, storageConnectionString: storage } = stack;
  const services = createAzureServices({ settings });
  onTestFinished(() => services.close().then(stack.close));

  const changesIn = (name) => readHub(services.hub(name, "EventHubConnection"));
  const readers = {
    blob: (name) => readBlobs(storage, name),
    hub: async (name) => standingRows(await changesIn(name)),
    table: async (name) =>
      (await readTable(storage, name))
        .filter((entity) => !isTombstone(entity))
        .map((entity) => decodeTableEntity(entity).value),
  };
  const tombstonesIn = async (table) =>
    (await readTable(storage, table)).filter(isTombstone).map(({ rowKey }) => rowKey);
  const sendAll = (eventsOf) =>
    Promise.all(samples.map((sample) => send(hubConnectionString, sample.hub, eventsOf(sample))));
  const sinksAt = (moment) => samples.flatMap((sample) => Object.entries(sample[moment] ?? {}));
  async function expectRows([sink, rows]) {
    const [kind, name] = sink.split(":");
    const expected = kind === "table" ? rows : rows.map(asInJson);
    expect(sorted(await readers[kind](name)), sink).toEqual(sorted(expected));
  }

  await sendAll(({ first }) => first);
  const doomed = launch(directory, { settings });
  await doomed.ready;
  for (const sink of sinksAt("midway")) await eventually(() => expectRows(sink));

  await sendAll(({ second }) => second.slice(0, second.length / 2));
  // The delete has reached one table, and is on its way to the totals.
  await eventually(async () => expect(await tombstonesIn("Orders")).toEqual(["3"]));
  await doomed.kill();

  // These include repeats of events from before the kill.
  await sendAll(({ second }) => second.slice(second.length / 2));
  await sendAll(({ closing }) => (closing ? range(PARTITIONS).map((p) => [p, closing]) : []));
  const app = launch(directory, { settings });
  await app.ready;
  for (const sink of sinksAt("rows")) await eventually(() => expectRows(sink));
  expect(await app.stop()).toEqual({ code: 0, signal: null });

  for (const sink of sinksAt("rows")) await expectRows(sink);
  for (const { name } of plans) {
    expect(await readBlobs(storage, "onceflow", `${name}/dead-letters/`), name).toEqual([]);
  }
  expect(await tombstonesIn("Orders")).toEqual(["3"]);
  expect(await tombstonesIn("CustomerTotals")).toEqual(["bob"]);
  expect((await changesIn("order-changes")).filter(({ isDelete }) => isDelete)).toEqual([
    { id: "~n3", isDelete: true, value: { id: 3, customer: "bob", total: 5 } },
  ]);
});
