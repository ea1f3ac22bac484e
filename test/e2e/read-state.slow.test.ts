import { EventHubProducerClient } from "@azure/event-hubs";
import { expect, onTestFinished, test } from "vitest";
import { startLocalStack } from "../../src/local/stack.js";
import { launch } from "../local/host/harness.js";
import { appWith, eventually } from "../support/apps.js";
import { readTable } from "../support/tables.js";

const appThat = (registers) => ({
  "app.js": `
    import { app } from "@azure/functions";
    import { pipeline, sum, tableSink } from "onceflow";
    import { readState, registerPipeline } from "onceflow/azure";

    const totals = pipeline("totals", (p) => {
      p.eventHub("orders")
        .keyBy((order) => order.account)
        .aggregate("total", { amount: sum((order) => order.amount) })
        .to(tableSink("Totals"));
    });
    if (${registers}) registerPipeline(totals);
    app.http("total", {
      route: "totals/{account}",
      async handler({ params }) {
        const row = await readState(totals, "total", params.account);
        return row ? { jsonBody: row } : { status: 404 };
      },
    });`,
});

test("an HTTP function reads results, beside the pipeline and in an app with no shard", async () => {
  const stack = await startLocalStack([], { partitions: 2 });
  onTestFinished(() => stack.close());
  const start = async (registers, settings) => {
    const app = launch(appWith(appThat(registers)), { settings, prepare: stack.provide });
    const { url } = await app.ready;
    return async (account) => {
      const response = await fetch(new URL(`/api/totals/${account}`, url));
      return response.ok ? response.json() : response.status;
    };
  };
  const elsewhere = await start(false, { ...stack.settings, EventHubConnection: "" });
  expect(await elsewhere("ann")).toBe(404);

  const beside = await start(true, stack.settings);
  const producer = new EventHubProducerClient(stack.hubConnectionString, "orders");
  onTestFinished(() => producer.close());
  for (const [amount, total] of [
    [5, 5],
    [7, 12],
  ]) {
    await producer.sendBatch([{ body: { account: "ann", amount } }]);
    // A row reaches the table after its commit, so from here on no read may miss it.
    await eventually(async () => {
      expect(await readTable(stack.storageConnectionString, "Totals")).toMatchObject([
        { amount: total },
      ]);
    });
    expect(await elsewhere("ann")).toEqual({ key: "ann", amount: total });
    expect(await beside("ann")).toEqual({ key: "ann", amount: total });
  }
  expect(await elsewhere("bob")).toBe(404);
});
