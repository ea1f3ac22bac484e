import { createRequire } from "node:module";
import { afterEach, expect, test, vi } from "vitest";
import { decodeTrigger } from "../../src/azure/trigger-batch.js";
import { installCoreApi } from "../../src/local/host/core-api.js";
import { invoke } from "../../src/local/host/invocation.js";

// Requests are written out here as the host sends them, and pass through the real library.
const core = installCoreApi(() => {});
let decoded;
createRequire(import.meta.url)("@azure/functions").app.eventHub("probe", {
  connection: "C",
  eventHubName: "hub",
  cardinality: "many",
  dataType: "binary",
  handler: (bodies, context) => void (decoded = decodeTrigger(bodies, context.triggerMetadata)),
});

const json = (value) => ({ json: JSON.stringify(value) });

async function deliver(events, { data, ...overrides } = {}) {
  const system = events.map(({ key = null, time = "2023-03-13T01:25:02.25", ...event }, i) => ({
    "x-opt-sequence-number": event.sequence ?? i,
    "x-opt-offset": "g1:88",
    "x-opt-enqueued-time": `${time}+00:00`,
    SequenceNumber: event.sequence ?? i,
    Offset: -1,
    OffsetString: "g1:88",
    PartitionKey: key,
    EnqueuedTimeUtc: time,
    ...event.system,
  }));
  const triggerMetadata = {
    PartitionContext: json({ EventHubName: "hub", PartitionId: "0" }),
    PartitionKeyArray: { collectionString: { string: events.flatMap(({ key }) => key ?? []) } },
    SequenceNumberArray: { collectionSint64: { sint64: system.map((s) => s.SequenceNumber) } },
    PropertiesArray: json(events.map(({ properties = {} }) => properties)),
    SystemPropertiesArray: json(system),
    ...overrides,
  };
  data ??= { collectionBytes: { bytes: events.map(({ body = "{}" }) => Buffer.from(body)) } };
  await invoke(core, core.functions[0], { data, triggerMetadata }, () => {});
  return decoded;
}

afterEach(() => vi.unstubAllEnvs());

test("bodies keep their bytes and their places", async () => {
  const bodies = ["9007199254740993", "", [0xff, 0xfe], '"x"'].map((body) => Buffer.from(body));
  const { partition, events } = await deliver(bodies.map((body) => ({ body })));
  expect(partition).toBe("0");
  expect(events.map(({ body }) => body)).toEqual(bodies);
  expect(events.map(({ sequenceNumber }) => sequenceNumber)).toEqual([0, 1, 2, 3]);
});

test("partition keys stay text, and stay with their events", async () => {
  const { events } = await deliver([{}, { key: "1e3" }, {}, { key: "null" }, { key: "" }]);
  expect(events.map((e) => e.partitionKey)).toEqual([undefined, "1e3", undefined, "null", ""]);
});

test.each([
  ["2023-03-13T01:25:02", "2023-03-13T01:25:02.000Z"],
  ["2023-03-13T01:25:02.25", "2023-03-13T01:25:02.250Z"],
  ["2023-03-13T01:25:02.9999999", "2023-03-13T01:25:02.999Z"],
  ["2023-03-13T01:25:02.007Z", "2023-03-13T01:25:02.007Z"],
  ["2023-03-13T02:25:02+01:00", "2023-03-13T01:25:02.000Z"],
])("the enqueued time %s is %s in any zone", async (time, utc) => {
  vi.stubEnv("TZ", "Asia/Kolkata");
  expect(new Date(0).getTimezoneOffset()).toBe(-330);
  const { events } = await deliver([{ time }]);
  expect(events[0].enqueuedAtMs).toBe(Date.parse(utc));
});

test("sequence numbers may come as two halves", async () => {
  const sequences = [5, 2 ** 31 + 1, 2 ** 32 + 7];
  const sint64 = sequences.map((n) => ({
    low: n | 0,
    high: Math.floor(n / 2 ** 32),
    unsigned: false,
  }));
  const { events } = await deliver(
    sequences.map((sequence) => ({ sequence })),
    { SequenceNumberArray: { collectionSint64: { sint64 } } },
  );
  expect(events.map(({ sequenceNumber }) => sequenceNumber)).toEqual(sequences);
});

test("properties are canonical, and the standard annotations are left out", async () => {
  const system = { "iothub-connection-device-id": "007" };
  const { events } = await deliver([{ properties: { MyKey: "1e3" }, system }, {}]);
  expect(events.map((e) => e.properties)).toEqual([{ myKey: "1e3" }, undefined]);
  expect(events.map((e) => e.systemProperties)).toEqual([system, undefined]);
});

test("the partition may be named by the newer context alone", async () => {
  const contexts = { PartitionContext: null, TriggerPartitionContext: json({ PartitionId: "12" }) };
  expect((await deliver([{}], contexts)).partition).toBe("12");
});

test.each([
  ["not a list of bytes", [{}], { data: { collectionString: { string: ["{}"] } } }],
  ["not a list of bytes", [{}], { data: { bytes: Buffer.from("{}") } }],
  ["no partition id", [{}], { PartitionContext: json({}) }],
  ["1 bodies but no systemPropertiesArray", [{}], { SystemPropertiesArray: null }],
  ["2 bodies but 1 entries in propertiesArray", [{}, {}], { PropertiesArray: json([{}]) }],
  ["two different", [{}], { SequenceNumberArray: { collectionSint64: { sint64: [9] } } }],
  ["no sequence number", [{ sequence: 2 ** 53 }], {}],
  ["sequence number 4 after 4", [{ sequence: 4 }, { sequence: 4 }], {}],
  ["no readable enqueued time", [{ time: "03/04/2023 01:25:02" }], {}],
  ["a partition key that is not text", [{ key: 1000 }], {}],
])("refuses: %s", async (problem, events, overrides) => {
  await expect(deliver(events, overrides)).rejects.toThrow(
    new RegExp(`^INVALID_TRIGGER: .*${problem}`),
  );
});
