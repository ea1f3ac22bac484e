import { text } from "node:stream/consumers";
import { TableClient } from "@azure/data-tables";
import { BlobServiceClient } from "@azure/storage-blob";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { startAzurite } from "../../src/local/azurite.js";
import { eventually } from "../support/apps.js";
import { countStepsBack } from "./judge.js";
import { StorageProxy } from "./proxy.js";
import { Traffic } from "./traffic.js";

let azurite;
beforeAll(async () => {
  azurite = await startAzurite();
  await containerAt(azurite.connectionString).create();
});
afterAll(() => azurite.close());

function containerAt(connectionString) {
  const options = { retryOptions: { maxTries: 1 } };
  const service = BlobServiceClient.fromConnectionString(connectionString, options);
  return service.getContainerClient("onceflow");
}

const isStored = (name) => containerAt(azurite.connectionString).getBlobClient(name).exists();

/** The faults go to the first requests, one each. */
async function proxyWith(...faults) {
  const traffic = new Traffic();
  const seen = [];
  const proxy = new StorageProxy(azurite.connectionString, {
    faultFor(request) {
      seen.push(request);
      return faults.shift();
    },
    onLanded: (request, response) => traffic.observe(request, response),
  });
  onTestFinished(() => {
    proxy.close();
    expect(proxy.accidents).toEqual([]);
  });
  const connectionString = await proxy.connectionStringFor("first");
  const container = containerAt(connectionString);
  const table = TableClient.fromConnectionString(connectionString, "Totals", {
    allowInsecureConnection: true,
    retryOptions: { maxRetries: 0 },
  });
  const upload = (name) => container.getBlockBlobClient(name).upload("content", 7);
  return { proxy, traffic, seen, container, table, upload };
}

function gate() {
  let open;
  return { heldUntil: new Promise((resolve) => (open = resolve)), open };
}

test.each([
  ["drop-request", false, { code: "ECONNRESET" }],
  ["drop-response", true, { code: "ECONNRESET" }],
  ["refuse", false, { statusCode: 503, code: "ServerBusy" }],
  ["fail-after", true, { statusCode: 500, code: "OperationTimedOut" }],
])("%s fails the caller, and the write's taking effect is %s", async (kind, lands, error) => {
  const { proxy, upload } = await proxyWith({ kind });
  await expect(upload(kind)).rejects.toMatchObject(error);
  await proxy.settle();
  expect(await isStored(kind)).toBe(lands);
  expect(Object.entries(proxy.faults).filter(([, count]) => count > 0)).toEqual([[kind, 1]]);
});

test("a download comes whole, unless it is cut", async () => {
  const { container, upload } = await proxyWith(undefined, undefined, { kind: "cut-response" });
  const download = async () => {
    const blob = container.getBlobClient("whole");
    return text((await blob.download(0, undefined, { maxRetryRequests: 0 })).readableStreamBody);
  };
  await upload("whole");
  expect(await download()).toBe("content");
  await expect(download()).rejects.toThrow(/aborted|socket hang up/);
});

test("a delayed write has no effect until it is let go, and then succeeds", async () => {
  const { heldUntil, open } = gate();
  const { seen, upload } = await proxyWith({ kind: "delay", heldUntil });
  const uploading = upload("delayed");
  await eventually(() => expect(seen).toHaveLength(1));
  await upload("overtaking");
  expect(await isStored("delayed")).toBe(false);
  expect(seen[0].isAwaited()).toBe(true);
  open();
  await uploading;
  expect(await isStored("delayed")).toBe(true);
});

test("a write that lands late takes a row back, and the watch sees it", async () => {
  const { heldUntil, open } = gate();
  const { proxy, traffic, seen, table } = await proxyWith(undefined, {
    kind: "land-late",
    heldUntil,
  });
  const write = (payments) =>
    table.upsertEntity({ partitionKey: "late", rowKey: "a", payments }, "Replace");
  await table.createTable();
  await expect(write(1)).rejects.toMatchObject({ code: "ECONNRESET" });
  expect(seen[1].isAwaited()).toBe(false);
  await write(2);
  expect(countStepsBack(traffic.rowWrites)).toBe(0);

  open();
  await proxy.settle();
  expect((await table.getEntity("late", "a")).payments).toBe(1);
  expect(countStepsBack(traffic.rowWrites)).toBe(1);
});

test("the watch has every row of the writes that succeeded, and none of the others", async () => {
  const { traffic, table } = await proxyWith();
  const row = (rowKey, payments) => ({ partitionKey: "watched", rowKey, payments });
  await table.createTable();
  const { etag } = await table.createEntity(row("a", 1));
  await table.submitTransaction([
    ["update", row("a", 2), "Replace", { etag }],
    ["create", row("b", 3)],
  ]);
  await expect(table.updateEntity(row("a", 4), "Replace", { etag })).rejects.toMatchObject({
    statusCode: 412,
  });
  const stale = table.submitTransaction([
    ["create", row("c", 5)],
    ["update", row("a", 6), "Replace", { etag }],
  ]);
  await expect(stale).rejects.toMatchObject({ statusCode: 412 });
  expect(traffic.rowWrites.map(({ account, payments }) => account + payments)).toEqual([
    "a1",
    "a2",
    "b3",
  ]);
});

test("rolls, clean-ups and refused appends are counted from the log's requests", async () => {
  const { traffic, container } = await proxyWith();
  const segment = (name) => container.getAppendBlobClient(`billing/1/payments/0/log/${name}`);
  const append = (name) => segment(name).appendBlock("x", 1, { conditions: { appendPosition: 0 } });
  // The last is the segment of a roll that lost its race.
  for (const name of ["000-a", "001-b", "002-c"]) await segment(name).create();
  await append("000-a");
  await append("001-b");
  await segment("000-a").delete();
  await expect(append("000-a")).rejects.toMatchObject({ statusCode: 404 });
  await expect(append("001-b")).rejects.toMatchObject({ statusCode: 412 });
  expect(traffic.rolls).toEqual({ payments: 1 });
  expect(traffic.deletedSegments).toBe(1);
  expect(traffic.fencedAppends).toEqual({ overtaken: 1, deleted: 1 });
});

test("callers are told apart, so a takeover shows", async () => {
  const { proxy, traffic, upload } = await proxyWith();
  const second = containerAt(await proxy.connectionStringFor("second"));
  const owners = () => ["first", "second"].filter((caller) => traffic.ownsPartitions(caller));
  await upload("hub/ownership/0");
  expect(owners()).toEqual(["first"]);
  await second.getBlobClient("hub/ownership/0").setMetadata({ ownerid: "second" });
  expect(owners()).toEqual(["second"]);
});
