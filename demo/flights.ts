import { readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { join } from "node:path";
import { EventHubBufferedProducerClient } from "@azure/event-hubs";
import type { Flight } from "../functions/flight.js";

/** 20,000 US flights of early 2001, in order of time. Source: Bureau of Transportation Statistics. */
export async function readFlights(): Promise<Flight[]> {
  // The package's own API would fetch the file from the network.
  const entryPoint = createRequire(import.meta.url).resolve("vega-datasets");
  const file = join(entryPoint, "../../data/flights-20k.json");
  return JSON.parse(await readFile(file, "utf8")) as Flight[];
}

/** Sends with the origin as partition key. The SDK keeps each partition's flights in order. */
export async function sendFlights(
  connectionString: string,
  hub: string,
  flights: readonly Flight[],
  onSent: (count: number) => void = () => {},
): Promise<void> {
  let failure: Error | undefined;
  const producer = new EventHubBufferedProducerClient(connectionString, hub, {
    maxEventBufferLengthPerPartition: 500,
    maxWaitTimeInMs: 50,
    onSendEventsSuccessHandler: ({ events }) => onSent(events.length),
    onSendEventsErrorHandler: ({ error }) => void (failure ??= error),
  });
  try {
    for (const flight of flights) {
      await producer.enqueueEvent({ body: flight }, { partitionKey: flight.origin });
      if (failure) break;
    }
  } finally {
    await producer.close({ flush: !failure });
  }
  if (failure) throw failure;
}
