import { setTimeout as sleep } from "node:timers/promises";
import { EventHubProducerClient } from "@azure/event-hubs";
import type { Payment } from "./judge.js";
import { PARTITIONS } from "./scenario.js";

export const SOURCE_HUB = "payments";
export const SHUFFLE_HUB = "billing-shuffle-1";
const EVENTS_PER_SEND = 100;

/** Deals payments out to the partitions in turn, so every account's are on all of them. */
export class Sender {
  readonly #producer: EventHubProducerClient;
  readonly #eventsPerSecond: number;
  #sends = 0;

  constructor(connectionString: string, eventsPerSecond: number) {
    // A retried send could store its events twice, which would be no fault of the reader's.
    const retryOptions = { maxRetries: 0 };
    this.#producer = new EventHubProducerClient(connectionString, SOURCE_HUB, { retryOptions });
    this.#eventsPerSecond = eventsPerSecond;
  }

  async send(payments: readonly Payment[]): Promise<void> {
    for (let from = 0; from < payments.length; from += EVENTS_PER_SEND) {
      const events = payments.slice(from, from + EVENTS_PER_SEND).map((body) => ({ body }));
      await Promise.all([
        this.#producer.sendBatch(events, { partitionId: String(this.#sends++ % PARTITIONS) }),
        sleep((1000 * events.length) / this.#eventsPerSecond),
      ]);
    }
  }

  close(): Promise<void> {
    return this.#producer.close();
  }
}

export async function countEnqueued(connectionString: string, hub: string): Promise<number> {
  const client = new EventHubProducerClient(connectionString, hub);
  try {
    let events = 0;
    for (const id of await client.getPartitionIds()) {
      events += (await client.getPartitionProperties(id)).lastEnqueuedSequenceNumber + 1;
    }
    return events;
  } finally {
    await client.close();
  }
}
