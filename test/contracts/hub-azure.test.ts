import { expect, vi } from "vitest";
import { AzureHub } from "../../src/azure/event-hub.js";
import { startLocalHub } from "../../src/local/hub/index.js";
import { describeHubContract } from "./hub-contract.js";

describeHubContract("the Azure SDK on the local hub", async () => {
  const definition = { name: "orders", partitions: 4, consumerGroups: ["fetch"] };
  const server = await startLocalHub({ hubs: [definition] });
  const hub = new AzureHub("orders", { connectionString: server.connectionString });
  return {
    hub,
    expire: (partition, through) => server.expire("orders", partition, through),
    recreate() {
      server.deleteHub("orders");
      server.ensureHub(definition);
    },
    addPartition: () => server.ensureHub({ name: "orders", partitions: 5 }),
    passTime: (afterMs) => vi.waitFor(() => expect(Date.now()).toBeGreaterThan(afterMs)),
    async close() {
      await hub.close();
      await server.close();
    },
  };
});
