import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { eventHubSink, foreachBatch, pipeline } from "onceflow";
import { AzureHub } from "../../../src/azure/event-hub.js";
import { createRuntime } from "../../../src/engine/runtime.js";
import { Refusal } from "../../../src/errors.js";
import { startLocalHub } from "../../../src/local/hub/index.js";
import { planOf } from "../../../src/pipeline/plan.js";
import { crashPoints, Life, mortal } from "../../../src/testing/crash-points.js";
import { ManualClock } from "../../../src/testing/manual-clock.js";
import { MemoryHost } from "../../../src/testing/memory-host.js";
import { MemoryServices } from "../../../src/testing/memory-services.js";
import { pack, unpack } from "../../../src/values/pack.js";
import { rowsOf, watch } from "../storage-harness.js";

const memory = (partitions) =>
  new MemoryServices({ clock: new ManualClock(1e12), partitions: () => partitions });

const withHub = (services, hub) =>
  Object.assign(Object.create(null), services, {
    blobs: (name) => services.blobs(name),
    hub: (name) => (name === "middle" ? hub : services.hub(name)),
  });

/**
 * Runs 30 numbers through one pipeline into `middle`, and gives what the next pipeline got.
 * Each fault spoils one send: it stores some of the events, now or much later, and then fails.
 */
async function chain(middle, { faults, crashes, isKeyed }) {
  const services = memory(2);
  const options = isKeyed ? { partitionKey: (row) => row.n % 5 } : {};
  const first = planOf(
    pipeline("first", (p) => p.eventHub("in").to(eventHubSink("middle", options))),
  );
  const late = [];
  const unreliable = watch(middle, {
    async send(target, events) {
      const fault = faults.shift();
      if (fault?.landsEarlier) await late.shift()?.();
      if (!fault || fault.kind === "none") return middle.send(target, events);
      const store = () => middle.send(target, events.slice(0, fault.stored));
      if (fault.kind === "late") late.push(store);
      else await store();
      throw new Error("no answer");
    },
  });
  for (let n = 0; n < 30; n++) {
    services.hub("in").append(String(n % 2), { body: Buffer.from(JSON.stringify({ n })) });
  }
  const host = new MemoryHost(services, 4);
  let life, runtime;
  for (let isDone = false; !isDone;) {
    if (life?.isOver !== false) {
      const crash = crashes.shift();
      life = new Life((point) => point === crash?.point && crash.skip-- === 0);
      runtime = createRuntime(first, mortal(withHub(services, unreliable), life));
    }
    await host
      .pump(first.stages, async (shard, events) => {
        await runtime.receive(shard, events);
        life.reach("before-host-checkpoint");
      })
      .then(
        () => (isDone = true),
        (error) => life.isOver || expect(error.code).toBe("SINK_FAILED"),
      );
  }
  for (const land of late) await land();

  const got = [];
  const collect = foreachBatch((rows) => got.push(...rows.map(({ value }) => value.n)));
  const second = planOf(
    pipeline("second", (p) => p.eventHub("middle").to(collect), { maxBatchEvents: 7 }),
  );
  let stored = 0;
  for (const partition of (await middle.describe()).partitions) {
    await createRuntime(second, withHub(services, middle)).drain({ stage: "middle", partition });
    stored += (await middle.describePartition(partition)).lastSequenceNumber + 1;
  }
  return { got, stored };
}

const ALL = Array.from({ length: 30 }, (_, n) => n);
const sorted = (numbers) => numbers.toSorted((a, b) => a - b);

test("the next pipeline takes each row once, through crashes and partial and late sends", async () => {
  const fault = fc.record({
    kind: fc.constantFrom("none", "partial", "late"),
    stored: fc.nat(4),
    landsEarlier: fc.boolean(),
  });
  const point = fc.constantFrom(crashPoints[0], crashPoints[1], "before-host-checkpoint");
  const crash = fc.record({ point, skip: fc.nat(2) });
  const trouble = fc.record({
    faults: fc.array(fault),
    crashes: fc.array(crash),
    isKeyed: fc.boolean(),
  });
  let repeats = 0;
  await fc.assert(
    fc.asyncProperty(trouble, fc.integer({ min: 1, max: 3 }), async (plan, partitions) => {
      const { got, stored } = await chain(memory(partitions).hub("middle"), structuredClone(plan));
      expect(sorted(got)).toEqual(ALL);
      // A source partition's rows keep their order.
      const even = got.filter((n) => n % 2 === 0 && (!plan.isKeyed || n % 5 === 0));
      expect(even).toEqual(sorted(even));
      repeats += stored - ALL.length;
    }),
    { seed: 5, numRuns: 60 },
  );
  expect(repeats).toBeGreaterThan(100);
});

test("so it does through the real SDK and the local hub", async () => {
  const hubs = [{ name: "middle", partitions: 2, consumerGroups: ["onceflow"] }];
  const server = await startLocalHub({ hubs });
  const hub = new AzureHub("middle", { connectionString: server.connectionString });
  onTestFinished(() => hub.close().then(() => server.close()));
  const { got, stored } = await chain(hub, {
    faults: [{ kind: "late", stored: 4 }, { kind: "none" }, { kind: "partial", stored: 1 }],
    crashes: [{ point: "before-host-checkpoint", skip: 2 }],
    isKeyed: true,
  });
  expect(sorted(got)).toEqual(ALL);
  expect(stored).toBeGreaterThan(ALL.length);
});

async function commit(sink, values, services) {
  const writer = sink.open(services, { emit: "append" });
  const refused = [];
  const batch = {
    pipeline: "p",
    generation: 1,
    sink: "s",
    stage: "in",
    partition: "5",
    batchId: 2,
  };
  const refuse = ({ uid }, reason) => refused.push({ uid, reason });
  const logged = pack(await writer.prepare(rowsOf(values), { ...batch, refuse }), "output");
  return {
    refused,
    deliver: () => sink.open(services, { emit: "append" }).write(unpack(logged), batch),
  };
}

test("bodies, properties and partitions are fixed before the commit", async () => {
  const services = memory(4);
  const sink = eventHubSink("out", {
    partitionKey: (row) => row.id ?? "device-1",
    properties: () => ({ big: 2n ** 60n, none: null, "Onceflow-place": "99/99" }),
  });
  const { deliver } = await commit(
    sink,
    [{ id: 7, at: new Date(0) }, Buffer.from("raw")],
    services,
  );
  services.hub("out").addPartition();
  await deliver();
  const [[json], [bytes]] = ["3", "0"].map((partition) => services.hub("out").events(partition));
  expect(String(json.body)).toBe('{"id":7,"at":"1970-01-01T00:00:00.000Z"}');
  expect(String(bytes.body)).toBe("raw");
  expect(bytes.properties).toEqual({
    big: "1152921504606846976",
    "onceflow-sender": "p/1/s/in/5",
    "onceflow-place": "2/1",
  });
});

test("a row that cannot be sent is refused alone, even by a hub with a lower limit", async () => {
  const services = memory(1);
  const middle = services.hub("middle");
  const basicTier = watch(middle, {
    async send(target, events) {
      for (const event of events) {
        if (event.body.length > 262_144) throw new Refusal("TOO_LARGE", "it does not fit");
        await middle.send(target, [event]);
      }
    },
  });
  const sink = eventHubSink("middle", { partitionKey: (r) => r.k, properties: (r) => r.p });
  const large = (size) => ({ k: 1, text: "x".repeat(size) });
  const values = [{ k: 1 }, large(1e6), {}, { k: 1, p: { a: [] } }, large(300_000), { k: 2 }];
  const { refused, deliver } = await commit(sink, values, withHub(services, basicTier));
  expect(refused.map(({ reason }) => reason)).toEqual([
    expect.stringMatching(/a hub takes 1000000/),
    expect.stringMatching(/partitionKey failed: the key is undefined/),
    expect.stringMatching(/properties failed: "a" is an array/),
  ]);
  expect(await deliver()).toMatchObject([{ uid: "hub/0/4", reason: "it does not fit" }]);
  expect(middle.events("0").map(({ body }) => String(body))).toEqual(['{"k":1}', '{"k":2}']);
});
