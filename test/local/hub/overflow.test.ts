import { expect, onTestFinished, test, vi } from "vitest";
import { listen, openServer, partitionProperties, send } from "./harness.js";

const LARGE = "x".repeat(4000);

async function smallHub(retention) {
  const told = [];
  const server = await openServer({
    retention: { maxBytesPerPartition: 10_000, ...retention },
    onOverflow: (hub, partition) => told.push(`${hub}/${partition}`),
  });
  return { server, told };
}

function movableClock() {
  vi.useFakeTimers({ toFake: ["Date"], shouldAdvanceTime: true });
  onTestFinished(() => void vi.useRealTimers());
  return (minutes) => vi.setSystemTime(Date.now() + minutes * 60_000);
}

test("a partition that drops events for size says so once for each spell", async () => {
  const pass = movableClock();
  const { server, told } = await smallHub();
  await send(server, [LARGE, LARGE]);
  expect(told).toEqual([]);

  await send(server, [LARGE]);
  expect(told).toEqual(["orders/0"]);
  expect((await listen(server).take(2)).map((event) => event.sequenceNumber)).toEqual([1, 2]);

  // A spell lasts as long as the drops do.
  for (const minutes of [0, 9, 9]) {
    pass(minutes);
    await send(server, [LARGE]);
  }
  await send(server, [LARGE, LARGE, LARGE], { partitionId: "1" });
  expect(told).toEqual(["orders/0", "orders/1"]);

  pass(11);
  await send(server, [LARGE]);
  expect(told).toEqual(["orders/0", "orders/1", "orders/0"]);
});

test("events that expire by age are no overflow", async () => {
  const pass = movableClock();
  const { server, told } = await smallHub({ maxAgeMs: 60_000 });
  await send(server, [LARGE, LARGE]);
  pass(2);
  await send(server, [LARGE, LARGE]);
  expect((await partitionProperties(server)).beginningSequenceNumber).toBe(2);
  expect(told).toEqual([]);
});
