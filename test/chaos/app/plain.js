// The same totals without onceflow, written with care: one write per account and batch, ETags
// against lost updates, the SDK's own retries, and a retry policy so that no failure skips a batch.
import { setTimeout as sleep } from "node:timers/promises";
import { TableClient } from "@azure/data-tables";
import { app } from "@azure/functions";

const table = TableClient.fromConnectionString(process.env.AzureWebJobsStorage, "Totals", {
  allowInsecureConnection: true,
});
let hasTable = false;

app.eventHub("totals", {
  connection: "EventHubConnection",
  eventHubName: "payments",
  cardinality: "many",
  retry: {
    strategy: "exponentialBackoff",
    maxRetryCount: 5,
    minimumInterval: 1000,
    maximumInterval: 30_000,
  },
  async handler(payments) {
    if (!hasTable) await table.createTable();
    hasTable = true;
    const additions = new Map();
    for (const { account, amount } of payments) {
      additions.set(account, plus(additions.get(account), { payments: 1, amount }));
    }
    await Promise.all([...additions].map(([account, addition]) => add(account, addition)));
  },
});

async function add(account, addition) {
  for (;;) {
    const row = await table.getEntity("all", account).catch((error) => {
      if (error.statusCode !== 404) throw error;
    });
    const { payments, amount } = plus(row, addition);
    const entity = {
      partitionKey: "all",
      rowKey: account,
      payments,
      amount: { type: "Double", value: amount },
    };
    try {
      if (row) await table.updateEntity(entity, "Replace", { etag: row.etag });
      else await table.createEntity(entity);
      return;
    } catch (error) {
      if (error.statusCode !== 409 && error.statusCode !== 412) throw error;
      await sleep(Math.random() * 50);
    }
  }
}

function plus(total = { payments: 0, amount: 0 }, addition) {
  return { payments: total.payments + addition.payments, amount: total.amount + addition.amount };
}
