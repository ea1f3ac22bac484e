import { setTimeout as sleep } from "node:timers/promises";
import { TableClient } from "@azure/data-tables";
import { pipeline, tableSink } from "onceflow";
import { expect, onTestFinished, test } from "vitest";
import { createAzureServices } from "../../src/azure/services.js";
import { createRuntime } from "../../src/engine/runtime.js";
import { startLocalStack } from "../../src/local/stack.js";
import { planOf } from "../../src/pipeline/plan.js";
import { StorageProxy } from "../chaos/proxy.js";
import { range } from "./site.js";

const ROWS = 4000;
const TRANSACTIONS = ROWS / 100;
const IN_FLIGHT = 8;
const MS_PER_TRANSACTION = 400;

const plan = planOf(
  pipeline(
    "slow",
    (p) =>
      p
        .eventHub("in")
        .flatMap(() => range(ROWS).map((id) => ({ id })))
        .to(tableSink("Rows", { rowKey: (row) => row.id })),
    { sinkTimeout: "3s" },
  ),
);

test.each(["one process", "a new process for each attempt"])(
  "a table that needs longer than sinkTimeout is filled by %s",
  async (who) => {
    const stack = await startLocalStack([plan], { partitions: 1 });
    onTestFinished(stack.close);
    const writes = [];
    let queue = Promise.resolve();
    const proxy = new StorageProxy(stack.storageConnectionString, {
      faultFor(request) {
        if (!request.url.includes("$batch")) return undefined;
        writes.push(request);
        queue = queue.then(() => request.isAwaited() && sleep(MS_PER_TRANSACTION));
        return { kind: "delay", heldUntil: queue };
      },
      onLanded: (request) => void (request.hasLanded = true),
    });
    onTestFinished(() => proxy.close());
    const AzureWebJobsStorage = await proxy.connectionStringFor("app");
    const services = createAzureServices({ settings: { ...stack.settings, AzureWebJobsStorage } });
    onTestFinished(() => services.close());
    const table = TableClient.fromConnectionString(stack.storageConnectionString, "Rows", {
      allowInsecureConnection: true,
    });
    await table.createTable();
    let runtime = createRuntime(plan, services);
    const [shard] = await runtime.shardsOf("in");
    await services.hub("in", "EventHubConnection").send(shard, [{ body: Buffer.from("{}") }]);

    let timeOuts = 0;
    for (let error; (error = await runtime.drain(shard).catch((failure) => failure)); timeOuts++) {
      expect(error.message).toMatch(/SINK_FAILED.*the write took over/);
      // The SDK has hung up on what was in flight, and sends nothing more.
      await sleep(300);
      const sent = writes.length;
      expect(writes.filter((write) => !write.hasLanded && write.isAwaited())).toEqual([]);
      await proxy.settle();
      await sleep(1000);
      expect(writes).toHaveLength(sent);
      if (who !== "one process") runtime = createRuntime(plan, services);
    }

    const ids = [];
    for await (const { id } of table.listEntities()) ids.push(id);
    expect(ids.sort((a, b) => a - b)).toEqual(range(ROWS));
    expect(timeOuts).toBeGreaterThan(0);
    expect(writes.length).toBeLessThanOrEqual(TRANSACTIONS + timeOuts * IN_FLIGHT);
  },
);
