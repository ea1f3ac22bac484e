import { once } from "node:events";
import { latestEventPosition } from "@azure/event-hubs";
import rhea from "rhea";
import { describe, expect, test } from "vitest";
import { createConsumer } from "../../../src/azure/hub-connection.js";
import {
  closeLater,
  connectBare,
  listen,
  openServer,
  partitionProperties,
  producerOf,
  send,
  sendBare,
  texts,
  until,
} from "./harness.js";

const { types, message } = rhea;

describe("sending", () => {
  test("keys are hashed as the service hashes them, and keyless sends take turns", async () => {
    const server = await openServer();
    await send(server, ["a", "b"], { partitionKey: "7" });
    for (const body of ["w", "x", "y", "z"]) await send(server, [body], {});
    const events = await listen(server, { partition: "3" }).take(3);
    expect(texts(events)).toEqual(["a", "b", "z"]);
    expect(events.map((event) => event.partitionKey)).toEqual(["7", "7", undefined]);
  });

  test("a message's own bytes reach the reader, so properties keep their types", async () => {
    const server = await openServer();
    const application_properties = {
      long: types.wrap_long(5),
      double: types.wrap_double(2),
      id: types.wrap_uuid(Buffer.alloc(16, 7)),
    };
    const sent = message.encode({ application_properties, body: "x" });
    const sections = sent.subarray(sent.indexOf(Buffer.from([0x00, 0x53, 0x74])));
    expect(await sendBare(server, [sent])).toEqual(["accepted"]);

    const connection = connectBare(server);
    const wire = [];
    connection.socket.on("data", (chunk) => wire.push(chunk));
    await once(connection.open_receiver("orders/ConsumerGroups/fetch/Partitions/0"), "message");
    expect(Buffer.concat(wire).includes(sections)).toBe(true);
  });

  test("a forwarded event gets this hub's stamps, and keeps its other annotations", async () => {
    const server = await openServer();
    const message_annotations = { "x-opt-sequence-number": 99, "x-opt-offset": "9", device: "d1" };
    await sendBare(server, [message.encode({ message_annotations, body: "x" })]);
    const [event] = await listen(server).take(1);
    expect(event).toMatchObject({ sequenceNumber: 0, offset: "0" });
    expect(event.systemProperties).toEqual({ device: "d1" });
  });

  test("a batch over 1 MB is refused whole", async () => {
    const server = await openServer();
    const sending = send(server, ["x".repeat(600_000), "y".repeat(600_000)]);
    await expect(sending).rejects.toMatchObject({ code: "MessageTooLargeError" });
    expect((await partitionProperties(server)).isEmpty).toBe(true);
  });

  test("sends that arrive together each get their own outcome", async () => {
    const server = await openServer();
    const [good, bad] = [message.encode({ body: "x" }), Buffer.from([1])];
    expect(await sendBare(server, [good, bad, good, bad])).toEqual(
      Array(2).fill(["accepted", "amqp:decode-error"]).flat(),
    );
  });
});

describe("start positions", () => {
  test("by sequence number and by offset, with or without the event named", async () => {
    const server = await openServer();
    await send(server, ["a", "b", "c"]);
    const { offset } = (await listen(server).take(3))[1];
    for (const [startPosition, expected] of [
      [{ sequenceNumber: 1 }, ["c"]],
      [{ sequenceNumber: 1, isInclusive: true }, ["b", "c"]],
      [{ offset }, ["c"]],
      [{ offset, isInclusive: true }, ["b", "c"]],
    ]) {
      const events = await listen(server, { startPosition }).take(expected.length);
      expect(texts(events)).toEqual(expected);
    }
  });

  test("the latest position gives only what comes afterwards", async () => {
    const server = await openServer();
    await send(server, ["old"]);
    const reader = listen(server, { startPosition: latestEventPosition });
    await until(async () => {
      await send(server, ["new"]);
      expect(reader.events).not.toEqual([]);
    });
    expect(texts(reader.events)[0]).toBe("new");
  });

  test("a time gives what was enqueued after it", async () => {
    const server = await openServer();
    await send(server, ["at"]);
    const enqueuedOn = (await partitionProperties(server)).lastEnqueuedOnUtc;
    await until(() => expect(Date.now()).toBeGreaterThan(enqueuedOn.getTime()));
    await send(server, ["after"]);
    const events = await listen(server, { startPosition: { enqueuedOn } }).take(1);
    expect(texts(events)).toEqual(["after"]);
  });
});

test.each([
  [{ hub: "nowhere" }, "MessagingEntityNotFoundError"],
  [{ group: "nobody" }, "MessagingEntityNotFoundError"],
  [{ partition: "4" }, "ArgumentOutOfRangeError"],
  [{ partition: "length" }, "ArgumentOutOfRangeError"],
  [{ startPosition: { sequenceNumber: 5 } }, "ArgumentError"],
  [{ startPosition: { offset: "5" } }, "ArgumentError"],
])("reading with %j is refused as %s", async (options, code) => {
  expect(await listen(await openServer(), options).errorCode()).toBe(code);
});

test("deleting a hub ends its readers and refuses its producers", async () => {
  const server = await openServer();
  const producer = producerOf(server);
  await producer.sendBatch([{ body: 1 }], { partitionId: "0" });
  const reader = listen(server);
  await reader.take(1);
  server.deleteHub("ORDERS");
  const code = "MessagingEntityNotFoundError";
  expect(await reader.errorCode()).toBe(code);
  const sending = producer.sendBatch([{ body: 2 }], { partitionId: "0" });
  await expect(sending).rejects.toMatchObject({ code });
});

test("a reader can ask to be told the partition's last event", async () => {
  const server = await openServer();
  await send(server, ["a", "b", "c"]);
  const reader = listen(server, { trackLastEnqueuedEventProperties: true });
  const events = await reader.take(3);
  expect(texts(events)).toEqual(["a", "b", "c"]);
  expect(reader.context.lastEnqueuedEventProperties).toMatchObject({
    sequenceNumber: 2,
    offset: events[2].offset,
    enqueuedOn: events[2].enqueuedTimeUtc,
  });
});

test("a reader gets no more than its credit, and can drain the rest", async () => {
  const server = await openServer();
  await send(server, ["a", "b", "c"]);
  const source = "orders/ConsumerGroups/fetch/Partitions/0";
  const receiver = connectBare(server).open_receiver({ source, credit_window: 0 });
  let received = 0;
  receiver.on("message", () => received++);
  receiver.add_credit(2);
  await until(() => expect(received).toBeGreaterThanOrEqual(2));
  await partitionProperties(server);
  expect(received).toBe(2);
  receiver.add_credit(10);
  receiver.drain_credit();
  await once(receiver, "receiver_drained");
  expect(received).toBe(3);
});

describe("epochs", () => {
  const DISPLACED = "ReceiverDisconnectedError";

  async function seated(options) {
    const server = await openServer();
    await send(server, ["a"]);
    const reader = listen(server, options);
    await reader.take(1);
    return { server, reader };
  }

  test.each([undefined, 1, 2])("epoch 2 displaces a reader of epoch %s", async (ownerLevel) => {
    const { server, reader } = await seated({ ownerLevel });
    expect(texts(await listen(server, { ownerLevel: 2 }).take(1))).toEqual(["a"]);
    expect(await reader.errorCode()).toBe(DISPLACED);
  });

  test.each([undefined, 1])("epoch 2 keeps out epoch %s until it leaves", async (ownerLevel) => {
    const { server, reader } = await seated({ ownerLevel: 2 });
    const refused = listen(server, { ownerLevel });
    expect(await refused.errorCode()).toBe(DISPLACED);
    await refused.close();
    await listen(server, { ownerLevel, group: "fetch" }).take(1);
    await send(server, ["b"]);
    expect(texts(await reader.take(2))).toEqual(["a", "b"]);
    await reader.close();
    expect(texts(await listen(server, { ownerLevel }).take(2))).toEqual(["a", "b"]);
  });

  test("five readers without an epoch may share a partition, but not six", async () => {
    const { server } = await seated({});
    await Promise.all([1, 2, 3, 4].map(() => listen(server).take(1)));
    expect(await listen(server).errorCode()).toBe("QuotaExceededError");
  });

  test("a reader whose connection breaks gives up its seat", async () => {
    const server = await openServer();
    await send(server, ["a"]);
    const connection = connectBare(server);
    const properties = { "com.microsoft:epoch": types.wrap_long(9) };
    const source = "orders/ConsumerGroups/$Default/Partitions/0";
    await once(connection.open_receiver({ source, properties }), "message");
    connection.socket.destroy();
    expect(texts(await listen(server).take(1))).toEqual(["a"]);
  });
});

test("two consumers in different groups each get every partition's events in order", async () => {
  const server = await openServer();
  const bodies = Array.from({ length: 3000 }, (_, index) => `e${index}`);
  const seen = ["$Default", "fetch"].map((group) => {
    const partitions = [[], [], [], []];
    const handlers = {
      processEvents: async (events, { partitionId }) =>
        void partitions[partitionId].push(...texts(events)),
      processError: async (error) => void partitions.push(error),
    };
    const options = { startPosition: { offset: "-1" }, skipParsingBodyAsJson: true };
    const client = closeLater(createConsumer(server, "orders", group));
    client.subscribe(handlers, { ...options, maxBatchSize: 1000 });
    return partitions;
  });
  for (const partitionId of ["0", "1", "2", "3"]) await send(server, bodies, { partitionId });
  await until(() => expect(seen.flat(2).length).toBeGreaterThanOrEqual(8 * bodies.length));
  expect(seen).toEqual(Array(2).fill(Array(4).fill(bodies)));
});
