import { once } from "node:events";
import { createServer, request as httpRequest } from "node:http";
import { TableClient } from "@azure/data-tables";
import { BlobServiceClient } from "@azure/storage-blob";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { AzureBlobStore } from "../../src/azure/blob-store.js";
import { AzureTableStore } from "../../src/azure/table-store.js";
import { startAzurite } from "../../src/local/azurite.js";
import { collect } from "../contracts/blob-store-contract.js";

let azurite;
let count = 0;
beforeAll(async () => void (azurite = await startAzurite()));
afterAll(() => azurite?.close());

const bytes = Buffer.from("abc");
const write = (kind, rowKey) => ({ kind, row: { partitionKey: "p", rowKey, cells: {} } });

/** A store behind a proxy that counts requests. Each of `scripted` answers one in Azurite's place. */
async function proxied(service, options?) {
  const endpoint = new RegExp(`(?<=${service}Endpoint=http://127.0.0.1:)\\d+`);
  const [port] = azurite.connectionString.match(endpoint);
  const methods = [];
  const scripted = [];
  const server = createServer((request, response) => {
    const { method, url: path, headers } = request;
    methods.push(method);
    const forward = (then) =>
      request.pipe(httpRequest({ host: "127.0.0.1", port, method, path, headers }, then));
    if (scripted.length > 0) return scripted.shift()(response, forward);
    forward((answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers)));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  const connectionString = azurite.connectionString.replace(endpoint, server.address().port);
  const name = `store${count++}`;
  const Store = service === "Blob" ? AzureBlobStore : AzureTableStore;
  return { name, methods, scripted, store: new Store(name, { connectionString }, options) };
}

const failWith = (status, code) => (response) => {
  const body = JSON.stringify({ "odata.error": { code, message: { value: code } } });
  response
    .writeHead(status, { "x-ms-error-code": code, "content-type": "application/json" })
    .end(body);
};
const loseAnswer = (response, forward) =>
  forward((answer) => (answer.resume(), response.destroy()));

test("creating a segment is never retried, since a first attempt could land after clean-up", async () => {
  const { store, methods, scripted } = await proxied("Blob");
  scripted.push(failWith(503, "ServerBusy"));
  await expect(store.createAppendable("log")).rejects.toMatchObject({ statusCode: 503 });
  expect(methods).toEqual(["PUT"]);
});

test("each blob call is one request", async () => {
  const { store, methods } = await proxied("Blob");
  const { etag } = await store.create("a", bytes);
  expect(methods.splice(0)).toHaveLength(3);
  for (const call of [
    () => store.create("b", bytes),
    () => store.replace("a", bytes, etag),
    () => store.createAppendable("log"),
    () => store.read("log"),
    () => store.append("log", bytes, 0),
    () => store.read("log", 3),
    () => store.stat("log"),
    () => collect(store.list("")),
    () => store.delete("b"),
    () => store.serviceTimeMs(),
  ]) {
    await call();
    expect(methods.splice(0), String(call)).toHaveLength(1);
  }
});

test("each table call is one request", async () => {
  const { store, methods } = await proxied("Table");
  await store.transact([write("create", "a")]);
  expect(methods.splice(0)).toHaveLength(3);
  for (const call of [
    () => store.transact([write("create", "a")]),
    () => store.transact([write("upsert", "a"), write("create", "b")]),
    () => store.get("p", "none"),
    () => collect(store.query()),
  ]) {
    await call();
    expect(methods.splice(0), String(call)).toHaveLength(1);
  }
});

test("a deleted container or table is created again", async () => {
  const blobs = new AzureBlobStore("deleted", azurite);
  const table = new AzureTableStore("deleted", azurite);
  const { connectionString } = azurite;
  for (let round = 0; round < 2; round++) {
    expect((await blobs.create("a", bytes)).kind).toBe("written");
    expect((await table.transact([write("create", "a"), write("create", "b")])).kind).toBe(
      "written",
    );
    await BlobServiceClient.fromConnectionString(connectionString).deleteContainer("deleted");
    const options = { allowInsecureConnection: true };
    await TableClient.fromConnectionString(connectionString, "deleted", options).deleteTable();
  }
});

test("a write whose answer is lost happens once, and is reported as lost to another", async () => {
  const { store, scripted } = await proxied("Blob");
  await store.createAppendable("log");
  scripted.push(loseAnswer);
  expect(await store.append("log", bytes, 0)).toBe("overtaken");
  expect((await store.read("log")).bytes).toEqual(bytes);

  const table = await proxied("Table");
  await table.store.transact([write("create", "first")]);
  table.scripted.push(loseAnswer);
  expect(await table.store.transact([write("create", "a"), write("create", "b")])).toEqual({
    kind: "conflict",
  });
  expect(await collect(table.store.query())).toHaveLength(3);
});

test("a failure that is not about the blob or row is never taken for an outcome", async () => {
  const blobs = await proxied("Blob");
  blobs.scripted.push(failWith(409, "ContainerBeingDeleted"), (response) =>
    response.writeHead(404).end(),
  );
  await expect(blobs.store.create("a", bytes)).rejects.toMatchObject({ statusCode: 409 });
  await expect(blobs.store.read("a")).rejects.toMatchObject({ statusCode: 404 });

  const { store, scripted } = await proxied("Table");
  for (const writes of [[write("create", "a")], [write("create", "a"), write("create", "b")]]) {
    for (const [status, code] of [
      [409, "TableBeingDeleted"],
      [400, "AccountRequiresHttps"],
      [403, "AuthorizationFailure"],
    ]) {
      scripted.push(failWith(status, code));
      await expect(store.transact(writes)).rejects.toMatchObject({ statusCode: status });
    }
  }
  scripted.push((response) => response.writeHead(202).end());
  await expect(store.transact([write("create", "a"), write("create", "b")])).rejects.toThrow(
    "did not confirm",
  );
});

test("a busy service is tried three times", async () => {
  for (const service of ["Blob", "Table"]) {
    const { store, scripted, methods } = await proxied(service);
    scripted.push(...Array(5).fill(failWith(503, "ServerBusy")));
    await expect(service === "Blob" ? store.stat("a") : store.get("p", "a")).rejects.toMatchObject({
      statusCode: 503,
    });
    expect(methods).toHaveLength(3);
  }
});

test("silence, before or within an answer, times out", async () => {
  const blobs = await proxied("Blob", { timeoutMs: 200 });
  const stall = (response) =>
    response.writeHead(200, { etag: '"1"', "content-length": 9 }).write("abc");
  for (const answer of [() => {}, stall]) {
    blobs.scripted.push(answer);
    await expect(blobs.store.read("a")).rejects.toThrow("TIMED_OUT");
  }
  const table = await proxied("Table", { timeoutMs: 200 });
  table.scripted.push(() => {});
  await expect(table.store.transact([write("create", "a"), write("create", "b")])).rejects.toThrow(
    "TIMED_OUT",
  );
});

test("a download that is cut short throws", async () => {
  const { store, scripted } = await proxied("Blob");
  scripted.push((response) =>
    response
      .writeHead(200, { etag: '"1"', "content-length": 9 })
      .write("abc", () => response.socket.end()),
  );
  await expect(store.read("a")).rejects.toThrow(/received less data|cut short/);
});

test("a failure with no body still says what happened, and where", async () => {
  const { store, scripted, name } = await proxied("Blob");
  scripted.push(failWith(403, "AuthorizationFailure"));
  await expect(store.stat("a")).rejects.toThrow(`"${name}" answered 403 AuthorizationFailure`);
});

test("after a 416, a blob that has grown meanwhile is read again", async () => {
  const { store, scripted } = await proxied("Blob");
  await store.create("a", bytes);
  for (const [from, text] of [
    [3, ""],
    [2, "c"],
  ]) {
    scripted.push((response) =>
      response.writeHead(416, { "x-ms-error-code": "InvalidRange" }).end(),
    );
    expect(String((await store.read("a", from)).bytes)).toBe(text);
  }
});

test("a query follows empty pages", async () => {
  const { store, scripted } = await proxied("Table");
  const page = (value, next?) => (response) => {
    if (next) response.setHeader("x-ms-continuation-NextPartitionKey", next);
    response.writeHead(200, { "content-type": "application/json" }).end(JSON.stringify({ value }));
  };
  scripted.push(page([], "1"), page([], "2"), page([{ PartitionKey: "p", RowKey: "a", n: 1 }]));
  expect(await collect(store.query())).toMatchObject([{ rowKey: "a", cells: { n: 1 } }]);
});

test("a bad connection is named without being repeated", () => {
  const credential = { getToken: async () => null };
  for (const Store of [AzureBlobStore, AzureTableStore]) {
    expect(() => new Store("name", { credential })).toThrow(/INVALID_SETTING.*ServiceUri/);
    expect(() => new Store("name", { connectionString: "AccountKey=s3cret" })).toThrow(
      /^INVALID_SETTING(?!.*s3cret)/,
    );
  }
});
