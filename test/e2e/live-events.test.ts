import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import { readFlights } from "../../demo/flights.js";
import { LiveEvents } from "../../demo/live-events.js";
import clickSessions from "../../functions/click-sessions.js";
import destinationTotals from "../../functions/destination-totals.js";
import deviceTelemetry from "../../functions/device-telemetry.js";
import flightDelays from "../../functions/flight-delays.js";
import orderPayments from "../../functions/order-payments.js";
import { planOf } from "../../src/pipeline/plan.js";

const flights = await readFlights();

test.each([flightDelays, destinationTotals, deviceTelemetry, orderPayments, clickSessions])(
  "the events of npm run dev give $name rows in every sink, and no dead letter",
  async (example) => {
    const run = testPipeline(example, { partitions: 2 });
    const { stages, nodes } = planOf(example);
    const live = new LiveEvents(flights);
    for (let secondsAgo = 60; secondsAgo > 0; secondsAgo--) {
      for (const { hub, partitionKey, body } of live.next(run.now.getTime() - secondsAgo * 1000)) {
        if (stages.some((stage) => stage.hub === hub)) run.send([body], { hub, partitionKey });
      }
    }
    await run.finish();
    expect(run.deadLetters()).toEqual([]);
    for (const { name } of nodes.filter(({ kind }) => kind === "sink")) {
      expect(run.rows(name), name).not.toEqual([]);
    }
  },
);
