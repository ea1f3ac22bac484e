import { expect, onTestFinished, test } from "vitest";
import { readFlights, sendFlights } from "../../demo/flights.js";
import { countHandled } from "../../demo/read-back.js";
import { AzureHub } from "../../src/azure/event-hub.js";
import { startLocalStack } from "../../src/local/stack.js";
import { launch } from "../local/host/harness.js";
import { eventually, ROOT } from "../support/apps.js";
import { readTable } from "../support/tables.js";

test("totals across a shuffle are exact after a SIGKILL", { timeout: 600_000 }, async () => {
  const stack = await startLocalStack([]);
  onTestFinished(() => stack.close());
  const start = () => launch(ROOT, { settings: stack.settings, prepare: stack.provide });
  const totals = async () => {
    const rows = await readTable(stack.storageConnectionString, "DestinationTotals");
    return Object.fromEntries(rows.map((r) => [r.key, [r.flights, r.miles, r.worstDelay]]));
  };
  const counted = async () =>
    Object.values(await totals()).reduce((n, [flights]) => n + flights, 0);
  // Sent by origin, so each destination's flights start out on several partitions.
  const flights = await readFlights();
  const send = (part) => sendFlights(stack.hubConnectionString, "arrivals", part);

  const first = start();
  await first.ready;
  const sending = send(flights.slice(0, 16_000));
  await eventually(async () => expect(await counted()).toBeGreaterThan(2000));
  expect((await first.kill()).signal).toBe("SIGKILL");
  await sending;
  expect(await counted()).toBeLessThan(flights.length);

  const second = start();
  await send(flights.slice(16_000));
  const expected = {};
  for (const { destination, distance, delay } of flights) {
    const [count, miles, worst] = expected[destination] ?? [0, 0, -Infinity];
    expected[destination] = [count + 1, miles + distance, Math.max(worst, delay)];
  }
  // The redelivered batches must have been handled too, or a double count could be yet to come.
  const handled = (hub) => countHandled(stack.storageConnectionString, hub);
  await eventually(async () => expect(await handled("arrivals")).toBe(flights.length));
  const shuffleHub = "destination-totals-shuffle-1";
  const hub = new AzureHub(shuffleHub, { connectionString: stack.hubConnectionString });
  onTestFinished(() => hub.close());
  const ends = await Promise.all(["0", "1", "2", "3"].map((id) => hub.describePartition(id)));
  const chunks = ends.reduce((n, { lastSequenceNumber }) => n + lastSequenceNumber + 1, 0);
  await eventually(async () => expect(await handled(shuffleHub)).toBeGreaterThanOrEqual(chunks));

  expect(await second.stop()).toEqual({ code: 0, signal: null });
  expect(await totals()).toEqual(expected);
});
