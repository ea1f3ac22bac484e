import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { earliestEventPosition } from "@azure/event-hubs";
import rhea from "rhea";
import { expect, onTestFinished, vi } from "vitest";
import { createConsumer, createProducer } from "../../../src/azure/hub-connection.js";
import { startLocalHub } from "../../../src/local/hub/index.js";

// Whatever these open is closed when the test ends, newest first.

export const ORDERS = { name: "orders", partitions: 4, consumerGroups: ["fetch"] };
export const BATCH_FORMAT = 0x80013700;

export const until = (check) => vi.waitFor(check, { timeout: 60_000, interval: 10 });
export const texts = (events) => events.map((event) => String(event.body));

export function scratchDirectory() {
  const directory = mkdtempSync(join(tmpdir(), "onceflow-hub-"));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

export function closeLater(resource) {
  onTestFinished(() => resource.close());
  return resource;
}

export async function openServer(options = {}) {
  return closeLater(await startLocalHub({ hubs: [ORDERS], ...options }));
}

export function producerOf({ connectionString }, hub = "orders") {
  return closeLater(createProducer({ connectionString }, hub));
}

export async function send(server, bodies, options = { partitionId: "0" }) {
  const producer = producerOf(server);
  await producer.sendBatch(
    bodies.map((body) => ({ body: Buffer.from(body) })),
    options,
  );
  await producer.close();
}

export async function partitionProperties(server, partition = "0") {
  const producer = producerOf(server);
  return producer.getPartitionProperties(partition).finally(() => producer.close());
}

/** Subscribes with the real SDK, and collects what it is told. */
export function listen({ connectionString }, options = {}) {
  const { hub = "orders", group = "$Default", partition = "0", ...subscribeOptions } = options;
  const client = closeLater(createConsumer({ connectionString }, hub, group));
  const reader = {
    events: [],
    errors: [],
    context: undefined,
    close: () => client.close(),
    async take(count) {
      await until(() => expect(reader.events.length).toBeGreaterThanOrEqual(count));
      return reader.events;
    },
    async errorCode() {
      await until(() => expect(reader.errors).not.toEqual([]));
      return reader.errors[0].code;
    },
  };
  const handlers = {
    async processEvents(events, context) {
      reader.events.push(...events);
      reader.context = context;
    },
    processError: async (error) => void reader.errors.push(error),
  };
  const defaults = { startPosition: earliestEventPosition, skipParsingBodyAsJson: true };
  client.subscribe(partition, handlers, { ...defaults, maxBatchSize: 500, ...subscribeOptions });
  return reader;
}

/** A bare AMQP client, for what the SDK will not send. */
export function connectBare({ port }) {
  const connection = rhea.create_container().connect({ host: "127.0.0.1", port, reconnect: false });
  connection.on("disconnected", () => {});
  onTestFinished(() => void connection.socket.destroy());
  return connection;
}

/** Sends encoded messages in one turn, and gives "accepted" or the refusal's condition for each. */
export async function sendBare(server, messages, format = 0) {
  const sender = connectBare(server).open_sender("/orders/Partitions/0");
  await once(sender, "sendable");
  const deliveries = messages.map((bytes) => sender.send(bytes, undefined, format));
  await until(() => expect(deliveries.every((delivery) => delivery.remote_settled)).toBe(true));
  return deliveries.map((delivery) => delivery.remote_state.error?.condition ?? "accepted");
}
