import { EventHubConsumerClient } from "@azure/event-hubs";
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { createConsumer, createProducer } from "../../src/azure/hub-connection.js";
import { listen } from "../../src/azure/hub-listener.js";
import { partitionLinksOf } from "../../src/azure/link-credit.js";
import { consoleLogger } from "../../src/azure/system.js";
import { startAzurite } from "../../src/local/azurite.js";
import { startLocalHub } from "../../src/local/hub/index.js";
import { eventually, folderWith } from "../support/apps.js";

// The real module, watched so that a test can find the listener's client.
vi.mock("../../src/azure/hub-connection.js", { spy: true });

const PREFETCH = 50;
let azurite;
beforeAll(async () => void (azurite = await startAzurite()));
afterAll(() => azurite.close());

async function scenario(hub) {
  const options = { directory: folderWith({}), hubs: [{ name: hub, partitions: 1 }] };
  let server = await startLocalHub(options);
  onTestFinished(() => server.close());
  const connection = { connectionString: server.connectionString };
  const seen = [];
  const logged = [];
  const listener = listen({
    hub,
    consumerGroup: "$Default",
    connection,
    storage: azurite,
    logger: consoleLogger({ write: (line) => void logged.push(line) }),
    tuning: {
      maxBatchEvents: 10,
      prefetchEvents: PREFETCH,
      batchesPerCheckpoint: 1,
      startPosition: { offset: "-1" },
      balanceIntervalMs: 1000,
      ownershipExpiryMs: 5000,
    },
    handle: async ({ events }) => void seen.push(...events.map((e) => e.sequenceNumber)),
  });
  onTestFinished(() => listener.stop());
  return {
    seen,
    logged,
    async sendAndAwait() {
      const count = seen.length + 1;
      const producer = createProducer(connection, hub);
      await producer.sendBatch([{ body: "x" }]).finally(() => producer.close());
      await eventually(() => expect(seen).toHaveLength(count));
    },
    async restartHub() {
      await server.close();
      server = await startLocalHub({ ...options, port: server.port });
    },
  };
}

test("light traffic does not let the hub send more than one prefetch ahead", async () => {
  const run = await scenario("light");
  for (let i = 0; i < 10; i++) await run.sendAndAwait();
  const links = partitionLinksOf(createConsumer.mock.results.at(-1).value);
  expect(links).toHaveLength(1);
  expect(links[0].credit).toBeLessThanOrEqual(PREFETCH);
});

test("reading goes on where it was after the hub restarts", async () => {
  const run = await scenario("restarted");
  await run.sendAndAwait();
  await run.restartHub();
  await run.sendAndAwait();
  expect(run.seen).toEqual([0, 1]);
});

test("an untranslated AMQP error is logged by its description, unless it is a takeover", async () => {
  const subscribe = vi.spyOn(EventHubConsumerClient.prototype, "subscribe");
  onTestFinished(() => subscribe.mockRestore());
  const run = await scenario("untranslated");
  const [{ processError }] = subscribe.mock.calls[0];
  const context = { partitionId: "" };
  await processError({ condition: "amqp:link:stolen", description: "Taken." }, context);
  await processError({ condition: "amqp:internal-error", description: "Broken." }, context);
  expect(run.logged.filter((line) => line.includes("Cannot read"))).toEqual([
    expect.stringContaining("Cannot read the hub: Broken."),
  ]);
});
