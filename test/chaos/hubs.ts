import { setTimeout as sleep } from "node:timers/promises";
import {
  earliestEventPosition,
  EventHubConsumerClient,
  EventHubProducerClient,
} from "@azure/event-hubs";
import type { Payment } from "./judge.js";
import { PARTITIONS } from "./scenario.js";
import { waitFor } from "./wait.js";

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

  async send(payments: readonly Payment[], eventsPerSecond = this.#eventsPerSecond): Promise<void> {
    for (let from = 0; from < payments.length; from += EVENTS_PER_SEND) {
      const events = payments.slice(from, from + EVENTS_PER_SEND).map((body) => ({ body }));
      await Promise.all([
        this.#producer.sendBatch(events, { partitionId: String(this.#sends++ % PARTITIONS) }),
        sleep((1000 * events.length) / eventsPerSecond),
      ]);
    }
  }

  /** One partition has its whole share before the next one has anything. */
  async burst(payments: readonly Payment[]): Promise<void> {
    for (let partition = 0; partition < PARTITIONS; partition++) {
      const share = payments.filter((_, index) => index % PARTITIONS === partition);
      const events = share.map((body) => ({ body }));
      await this.#producer.sendBatch(events, { partitionId: String(partition) });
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

/** By each payment's number, when the hub took it. */
export async function readEnqueuedTimes(connectionString: string): Promise<Map<number, number>> {
  const events = await countEnqueued(connectionString, SOURCE_HUB);
  const times = new Map<number, number>();
  let failure: Error | undefined;
  // The app's triggers have left their claim on the default group.
  const client = new EventHubConsumerClient("onceflow", connectionString, SOURCE_HUB);
  client.subscribe(
    {
      async processEvents(batch) {
        for (const { body, enqueuedTimeUtc } of batch) {
          times.set(body.number, enqueuedTimeUtc.getTime());
        }
      },
      processError: async (error) => void (failure = error),
    },
    { startPosition: earliestEventPosition, maxBatchSize: 1000, maxWaitTimeInSeconds: 1 },
  );
  await waitFor("the hub's events to be read back", () => {
    if (failure) throw failure;
    return { isDone: times.size >= events, progress: times.size };
  }).finally(() => client.close());
  return times;
}
