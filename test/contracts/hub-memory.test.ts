import { expect, test } from "vitest";
import { MemoryHub } from "../../src/testing/memory-hub.js";
import { describeHubContract } from "./hub-contract.js";

describeHubContract("in memory", () => {
  let nowMs = 1_700_000_000_000;
  const clock = { now: () => nowMs };
  const hub = new MemoryHub({ name: "orders", partitions: 4, clock, consumerGroups: ["fetch"] });
  return {
    hub,
    expire: (partition, through) => hub.expire(partition, through),
    recreate: () => hub.recreate(),
    addPartition: () => hub.addPartition(),
    passTime: (afterMs) => (nowMs = afterMs + 1),
    close: () => {},
  };
});

const body = Buffer.from("x");
const numbers = (events) => events.map((event) => event.sequenceNumber);

function hubWith(count) {
  const hub = new MemoryHub({ name: "orders", partitions: 1, clock: { now: () => 1000.7 } });
  for (let index = 0; index < count; index++) hub.append("0", { body });
  return hub;
}

test("enqueued times are whole, and never go back", () => {
  const hub = hubWith(1);
  for (const enqueuedAtMs of [5000, 2000, undefined]) hub.append("0", { body, enqueuedAtMs });
  expect(hub.events("0").map((event) => event.enqueuedAtMs)).toEqual([1000, 5000, 5000, 5000]);
});

test("compaction leaves holes, which any group reads across", async () => {
  const hub = hubWith(8);
  hub.expire("0", 0);
  hub.compact("0", [3, 4, 7]);
  expect(numbers(hub.events("0"))).toEqual([1, 2, 5, 6]);
  expect(numbers(hub.events("0", 3, 1))).toEqual([5]);
  const range = { from: { sequenceNumber: 2 }, throughSequenceNumber: 4, maxEvents: 9 };
  const events = await hub.read({ ...range, consumerGroup: "any", partition: "0", maxBytes: 9 });
  expect(numbers(events)).toEqual([2, 5]);
  expect(hub.append("0", { body }).sequenceNumber).toBe(8);
});

test("expiring step by step keeps exactly the rest", () => {
  const hub = hubWith(9);
  for (let through = 0; through < 9; through++) {
    hub.expire("0", through);
    expect(numbers(hub.events("0"))).toEqual([1, 2, 3, 4, 5, 6, 7, 8].slice(through));
  }
});
