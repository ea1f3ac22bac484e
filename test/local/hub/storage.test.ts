import { fork } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { startLocalHub } from "../../../src/local/hub/index.js";
import {
  listen,
  openServer,
  ORDERS,
  partitionProperties,
  producerOf,
  scratchDirectory,
  send,
  texts,
  until,
} from "./harness.js";

function segmentsIn(directory) {
  const folder = join(directory, "orders.hub", "0");
  const names = fs.readdirSync(folder).filter((name) => name.endsWith(".events"));
  return names.sort().map((name) => join(folder, name));
}

async function snapshot(server, count) {
  const reader = listen(server, { group: "fetch" });
  const events = (await reader.take(count)).map((event) => event.getRawAmqpMessage());
  const producer = producerOf(server);
  const hub = await producer.getEventHubProperties();
  await Promise.all([reader.close(), producer.close()]);
  return { events, hub, partition: await partitionProperties(server) };
}

test("hubs, groups, events and creation times survive a restart", async () => {
  const directory = scratchDirectory();
  const first = await openServer({ directory });
  await send(first, ["a", "b"]);
  await send(first, ["c"], { partitionKey: "device-1" });
  first.ensureHub({ name: "ORDERS", partitions: 6 });
  first.ensureHub({ name: "orders", partitions: 1 });
  const before = await snapshot(first, 3);
  expect(before.hub.partitionIds).toHaveLength(6);
  await first.close();

  const second = await openServer({ directory, hubs: [] });
  expect(await snapshot(second, 3)).toEqual(before);
  await send(second, ["d"]);
  const startPosition = { offset: before.partition.lastEnqueuedOffset };
  expect((await listen(second, { startPosition }).take(1))[0].sequenceNumber).toBe(3);
});

test("acknowledged events survive SIGKILL, and the directory is locked until then", async () => {
  const directory = scratchDirectory();
  const child = fork(new URL("hub-process.js", import.meta.url), [directory], { execArgv: [] });
  onTestFinished(() => void child.kill("SIGKILL"));
  const [killed] = await once(child, "message");
  await send(killed, ["a", "b"]);
  await expect(startLocalHub({ directory })).rejects.toThrow(`process ${child.pid} is running`);
  child.kill("SIGKILL");
  await once(child, "exit");

  const server = await openServer({ directory });
  expect(texts(await listen(server).take(2))).toEqual(["a", "b"]);
  await expect(startLocalHub({ directory })).rejects.toThrow(`process ${process.pid} is running`);
});

test.each([
  ["in its header", (bytes, start) => bytes.subarray(0, start + 5)],
  ["one byte short", (bytes) => bytes.subarray(0, -1)],
  ["into zeros", (bytes, start) => bytes.fill(0, start + 20)],
])("a last write torn %s is dropped whole, and numbering goes on", async (_, tear) => {
  const directory = scratchDirectory();
  const first = await openServer({ directory });
  await send(first, ["a"]);
  const [file] = segmentsIn(directory);
  const start = fs.statSync(file).size;
  await send(first, ["torn", "torn too"]);
  await first.close();
  fs.writeFileSync(file, tear(fs.readFileSync(file), start));

  const second = await openServer({ directory });
  await send(second, ["b"]);
  await second.close();
  const events = await listen(await openServer({ directory })).take(2);
  expect(events.map((event) => `${event.sequenceNumber} ${event.body}`)).toEqual(["0 a", "1 b"]);
});

test("damage before the last write is named, and nothing is cut off", async () => {
  const directory = scratchDirectory();
  const server = await openServer({ directory });
  await send(server, ["a"]);
  await send(server, ["b"]);
  await server.close();
  const [file] = segmentsIn(directory);
  const bytes = fs.readFileSync(file);
  bytes[5] ^= 0xff;
  fs.writeFileSync(file, bytes);
  await expect(startLocalHub({ directory })).rejects.toThrow(`cannot read ${file}`);
  expect(fs.readFileSync(file)).toEqual(bytes);
});

test("a partition keeps only its newest bytes, in memory and on disk", async () => {
  const directory = scratchDirectory();
  const retention = { maxBytesPerPartition: 45_000 };
  const first = await openServer({ directory, retention });
  const producer = producerOf(first);
  for (let count = 0; count < 30; count++) {
    await producer.sendBatch([{ body: Buffer.alloc(10_000) }], { partitionId: "0" });
  }
  await producer.close();
  expect((await partitionProperties(first)).beginningSequenceNumber).toBe(26);
  const sizes = segmentsIn(directory).map((file) => fs.statSync(file).size);
  expect(sizes.reduce((total, size) => total + size)).toBeLessThan(70_000);
  await first.close();
  const events = await listen(await openServer({ directory, retention })).take(4);
  expect(events.map((event) => event.sequenceNumber)).toEqual([26, 27, 28, 29]);
});

test("events expire with age", async () => {
  const server = await openServer({ retention: { maxAgeMs: 50 } });
  await send(server, ["a", "b"]);
  const expired = { isEmpty: true, lastEnqueuedSequenceNumber: 1 };
  await until(async () => expect(await partitionProperties(server)).toMatchObject(expired));
});

test("expired events stay expired after a restart, and their numbers stay used", async () => {
  const directory = scratchDirectory();
  const first = await openServer({ directory });
  await send(first, ["a", "b"]);
  first.expire("orders", "0", 0);
  first.expire("orders", "0", 50);
  await first.close();
  const second = await openServer({ directory });
  await send(second, ["c"]);
  await second.close();
  const events = await listen(await openServer({ directory })).take(1);
  expect(events.map((event) => `${event.sequenceNumber} ${event.body}`)).toEqual(["2 c"]);
});

test("a deleted hub leaves nothing in the directory", async () => {
  const directory = scratchDirectory();
  const server = await openServer({ directory });
  await send(server, ["a"]);
  server.deleteHub("orders");
  await server.close();
  expect(fs.readdirSync(directory)).toEqual([]);
  expect(() => server.ensureHub(ORDERS)).toThrow("SHUTTING_DOWN");
});

test("a name that could leave the directory is refused", async () => {
  const parent = scratchDirectory();
  const server = await openServer({ directory: join(parent, "hub"), hubs: [] });
  for (const name of ["../out", "..", "a/b", "a\\b", "", ".a", "a\n", "a".repeat(251)]) {
    expect(() => server.ensureHub({ name, partitions: 1 })).toThrow("cannot name a hub");
    server.deleteHub(name);
  }
  expect(fs.readdirSync(parent, { recursive: true })).toEqual(["hub", join("hub", "hub.lock")]);
});

test.each([
  [{ hubs: [{ name: "a", partitions: 0 }] }, "from 1 to 1024"],
  [{ hubs: [{ name: "a", partitions: 1, consumerGroups: ["a/b"] }] }, "name a consumer group"],
  [{ retention: { maxAgeMs: 0 } }, "retention.maxAgeMs"],
  [{ port: 70_000 }, "cannot listen on port 70000"],
])("the options %j are refused", async (options, message) => {
  await expect(startLocalHub(options)).rejects.toThrow(message);
});

test("a port in use is refused, and the directory is let go", async () => {
  const directory = scratchDirectory();
  const { port } = await openServer();
  await expect(startLocalHub({ port, directory })).rejects.toThrow("Choose another port");
  expect(fs.readdirSync(directory)).toEqual([]);
});
