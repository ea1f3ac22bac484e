import { once } from "node:events";
import net from "node:net";
import fc from "fast-check";
import rhea from "rhea";
import { expect, onTestFinished, test, vi } from "vitest";
import { AzureHub } from "../../../src/azure/event-hub.js";
import { BATCH_FORMAT, closeLater, listen, openServer, send, sendBare, texts } from "./harness.js";

const { types, message } = rhea;
const { wrap_uint: uint } = types;
const HEADER = Buffer.from("AMQP\x00\x01\x00\x00", "latin1");
const composite = (code, ...fields) => types.wrap_described(fields, code);

function rawFrame(...parts) {
  const frame = Buffer.concat([Buffer.from([0, 0, 0, 0, 2, 0, 0, 0]), ...parts]);
  frame.writeUInt32BE(frame.length);
  return frame;
}

function frame(code, fields, payload = Buffer.alloc(0)) {
  const writer = new types.Writer();
  writer.write(composite(code, ...fields));
  return rawFrame(writer.toBuffer(), payload);
}

const EVENT = message.encode({
  message_id: "id",
  creation_time: new Date(0),
  message_annotations: { "x-opt-partition-key": "k", list: [1, "two"] },
  application_properties: { n: 1, ids: types.wrap_array(["a", "b"], 0xb1) },
  body: message.data_section(Buffer.from("body")),
});
const BATCH = message.encode({ body: message.data_sections([EVENT, EVENT]) });

const OPEN = frame(0x10, ["client"]);
const BEGIN = frame(0x11, [null, uint(0), uint(100), uint(100)]);
const attachSender = (handle, address) =>
  frame(0x12, [address, uint(handle), false, null, null, null, composite(0x29, address)]);
const transfer = (handle, id, payload) =>
  frame(0x14, [uint(handle), uint(id), Buffer.from([id]), uint(0)], payload);
/** Sends an event, makes a request and reads, all on partition 1. */
const CONVERSATION = Buffer.concat([
  HEADER,
  OPEN,
  BEGIN,
  attachSender(0, "orders/Partitions/1"),
  transfer(0, 0, EVENT),
  attachSender(1, "$cbs"),
  transfer(1, 1, EVENT),
  frame(0x12, [
    ...["reader", uint(2), true, null, null],
    composite(0x28, "orders/ConsumerGroups/fetch/Partitions/1"),
  ]),
  frame(0x13, [uint(0), uint(100), uint(2), uint(100), uint(2), uint(0), uint(5)]),
  frame(0x15, [true, uint(0), uint(0), true]),
  frame(0x16, [uint(0), true]),
]);

/** Overwrites a few bytes, and sometimes cuts the end off. */
function mutationsOf(original) {
  const edit = fc.tuple(fc.nat(original.length - 1), fc.nat(255));
  const length = fc.option(fc.integer({ min: 1, max: original.length }), { freq: 2 });
  return fc.tuple(fc.array(edit, { minLength: 1, maxLength: 3 }), length).map(([edits, cutAt]) => {
    const bytes = Buffer.from(original);
    for (const [at, byte] of edits) bytes[at] = byte;
    return bytes.subarray(0, cutAt ?? bytes.length);
  });
}

/** Writes to the test's own server, and waits for the connection to end. */
function talk({ port }, bytes, { hangUp }) {
  const socket = net.connect(port, "127.0.0.1").resume();
  socket.on("error", () => {});
  if (hangUp) socket.end(bytes);
  else socket.write(bytes);
  return new Promise((resolve) => socket.on("close", resolve));
}

test.each([
  ["another protocol", [Buffer.from("GET / HTTP/1.1\r\n\r\n")]],
  ["a frame of no size", [HEADER, Buffer.alloc(8)]],
  ["a frame of 4 GB", [HEADER, Buffer.from("ffffffff02000000", "hex")]],
  ["a second protocol header", [HEADER, OPEN, HEADER]],
  ["four billion nulls", [HEADER, rawFrame(Buffer.from("005310f000000005ffffffff40", "hex"))]],
  ["endless nesting", [HEADER, rawFrame(Buffer.alloc(60_000))]],
  ["a tiny frame size", [HEADER, frame(0x10, ["client", null, uint(10)])]],
  ["a vast disposition", [HEADER, OPEN, BEGIN, frame(0x15, [true, uint(0), uint(2 ** 32 - 1)])]],
  ["a transfer with no link", [HEADER, OPEN, BEGIN, transfer(7, 0, EVENT)]],
])("%s ends that connection and no other", async (_, parts) => {
  const server = await openServer();
  await send(server, ["before"]);
  const bystander = listen(server);
  await bystander.take(1);
  await talk(server, Buffer.concat(parts), { hangUp: false });
  await send(server, ["after"]);
  expect(texts(await bystander.take(2))).toEqual(["before", "after"]);
  expect(bystander.errors).toEqual([]);
});

test("frames may arrive one byte at a time", async () => {
  const server = await openServer();
  const socket = net.connect({ port: server.port, host: "127.0.0.1", noDelay: true }).resume();
  onTestFinished(() => void socket.destroy());
  await once(socket, "connect");
  for (const byte of CONVERSATION) {
    socket.write(Buffer.from([byte]));
    await new Promise(setImmediate);
  }
  expect(texts(await listen(server, { partition: "1" }).take(1))).toEqual(["body"]);
});

test("damaged conversations leave the server serving", async () => {
  // rhea comments on some of them.
  for (const level of ["warn", "error"]) vi.spyOn(console, level).mockImplementation(() => {});
  onTestFinished(() => void vi.restoreAllMocks());
  const server = await openServer();
  const bystander = listen(server, { partition: "3" });
  for (const bytes of fc.sample(mutationsOf(CONVERSATION), { seed: 3, numRuns: 600 })) {
    await talk(server, bytes, { hangUp: true });
  }
  await send(server, ["after"], { partitionId: "2" });
  expect(texts(await listen(server, { partition: "2" }).take(1))).toContain("after");
  expect(bystander.errors).toEqual([]);
});

test.each([
  ["message", EVENT, 0],
  ["batch", BATCH, BATCH_FORMAT],
])("a damaged %s is refused, or else stored so that the SDK reads it", async (_, bytes, format) => {
  const server = await openServer();
  const mutations = fc.sample(mutationsOf(bytes), { seed: 4, numRuns: 900 });
  const outcomes = await sendBare(server, mutations, format);
  expect(new Set(outcomes)).toEqual(new Set(["accepted", "amqp:decode-error"]));

  const hub = closeLater(new AzureHub("orders", server));
  const { lastSequenceNumber } = await hub.describePartition("0");
  const accepted = outcomes.filter((outcome) => outcome === "accepted").length;
  expect(lastSequenceNumber + 1).toBeGreaterThanOrEqual(accepted);
  expect(lastSequenceNumber + 1).toBeLessThanOrEqual(accepted * (format === 0 ? 1 : 2));
  const events = await hub.read({
    consumerGroup: "fetch",
    partition: "0",
    from: { sequenceNumber: 0 },
    throughSequenceNumber: lastSequenceNumber,
    maxEvents: Infinity,
    maxBytes: Infinity,
  });
  expect(events).toHaveLength(lastSequenceNumber + 1);
});
