// `npm run dev`: `onceflow dev` on this repository's app, with live events for its examples.
import { fileURLToPath } from "node:url";
import { Command } from "commander";
import { AzureHub } from "../src/azure/event-hub.js";
import { pause } from "../src/azure/retry.js";
import { type DevFlags, runDev, withDevOptions } from "../src/cli/local/dev.js";
import { messageOf } from "../src/errors.js";
import type { OutgoingEvent } from "../src/ports/hub.js";
import { partitionForKey } from "../src/values/partition-hash.js";
import { readFlights } from "./flights.js";
import { LiveEvents } from "./live-events.js";

const FEED_INTERVAL_MS = 1000;

const flags = withDevOptions(new Command("npm run dev --")).parse().opts<DevFlags>();
const events = new LiveEvents(await readFlights());
const hubs = new Map<string, AzureHub>();
const ending = new AbortController();
let connectionString = "";

/** One request for each partition, with every key where the service would put it. */
async function feed(
  name: string,
  hub: AzureHub,
  all: ReturnType<LiveEvents["next"]>,
): Promise<void> {
  const ours = all.filter((event) => event.hub === name);
  if (ours.length === 0) return;
  const { partitions } = await hub.describe();
  for (const [index, partition] of partitions.entries()) {
    const batch = ours
      .filter(({ partitionKey }) => partitionForKey(partitionKey, partitions.length) === index)
      .map(({ body }): OutgoingEvent => ({ body: Buffer.from(JSON.stringify(body)) }));
    await hub.send({ partition }, batch);
  }
}

async function feedUntilEnded(): Promise<void> {
  while (await pause(FEED_INTERVAL_MS, ending.signal)) {
    const next = events.next(Date.now());
    for (const [name, hub] of hubs) {
      await feed(name, hub, next).catch((error: unknown) => {
        console.error(`Could not feed "${name}": ${messageOf(error)}`);
      });
    }
  }
  await Promise.all([...hubs.values()].map((hub) => hub.close()));
}

const feeding = feedUntilEnded();
try {
  await runDev(fileURLToPath(new URL("../..", import.meta.url)), flags, {
    onEvent(event) {
      if (event.event === "started") connectionString = event.hubConnectionString;
      for (const name of event.event === "ready" ? event.hubs : []) {
        if (!hubs.has(name)) hubs.set(name, new AzureHub(name, { connectionString }));
      }
    },
    beforeClose() {
      ending.abort();
      return feeding;
    },
  });
} catch (error) {
  console.error(messageOf(error));
  process.exit(1);
}
