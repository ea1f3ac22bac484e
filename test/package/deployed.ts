import { readFileSync } from "node:fs";
import { unzipSync } from "fflate";
import { expect, onTestFinished } from "vitest";
import { AzureHub } from "../../src/azure/event-hub.js";
import { createFiles } from "../../src/cli/project/files.js";
import { startLocalStack } from "../../src/local/stack.js";
import { launch } from "../local/host/harness.js";
import { eventually, folderWith } from "../support/apps.js";
import { readTable } from "../support/tables.js";

export function unzipElsewhere(zip) {
  const directory = folderWith({});
  createFiles(directory, new Map(Object.entries(unzipSync(readFileSync(zip)))));
  return directory;
}

/** Runs a built app on the local host, sends it events, and waits for a row. */
export async function expectToCountEvents(directory, expectation) {
  const stack = await startLocalStack([], { partitions: 1 });
  onTestFinished(() => stack.close());
  const app = launch(directory, { settings: stack.settings, prepare: stack.provide });
  await app.ready;
  await sendAndExpectRow(stack, expectation);
  expect(await app.stop()).toEqual({ code: 0, signal: null });
}

export async function sendAndExpectRow(stack, { hub: name, events, table, row }) {
  const hub = new AzureHub(name, { connectionString: stack.hubConnectionString });
  const bodies = events.map((event) => ({ body: Buffer.from(JSON.stringify(event)) }));
  await hub.send({ partition: "0" }, bodies).finally(() => hub.close());
  await eventually(async () => {
    const rows = await readTable(stack.storageConnectionString, table);
    expect(rows).toContainEqual(expect.objectContaining(row));
  });
}

/** For the app that `onceflow init` writes. The last order closes the first hour. */
export const SHOP_SALES = {
  hub: "orders",
  events: ["09:10", "09:40", "11:00"].map((time) => ({
    shop: "harbour",
    cents: 100,
    placedAt: `2025-03-01T${time}:00Z`,
  })),
  table: "HourlySales",
  row: { key: "harbour", orders: 2, cents: 200 },
};
