import type { EventData, EventHubConsumerClient, EventHubProducerClient } from "@azure/event-hubs";
import rhea from "rhea";
import { hasCode, OnceflowError, Refusal } from "../errors.js";
import type {
  Hub,
  HubEvent,
  HubInfo,
  OutgoingEvent,
  PartitionInfo,
  ReadRange,
  SendTarget,
} from "../ports/hub.js";
import { onAbort } from "../async/abort.js";
import {
  createConsumer,
  createProducer,
  type HubConnection,
  resolveHubName,
} from "./hub-connection.js";
import { explainFailure, explainReadFailure } from "./hub-errors.js";
import { startRangeRead } from "./hub-range-read.js";
import { Pacer } from "./pacer.js";
import { systemClock } from "./system.js";

const DEFAULT_TIMEOUT_MS = 30_000;
const CLOSE_TIMEOUT_MS = 5000;
const MAX_IDLE_READERS = 8;

type Client = EventHubConsumerClient | EventHubProducerClient;

export interface AzureHubOptions {
  /** The longest that one request may take, retries included. 30 s by default. */
  readonly timeoutMs?: number;
  /** Paces the calls that describe the hub. Their wait is no part of `timeoutMs`. */
  readonly pacer?: Pacer;
}

/** An event hub on the Azure SDK. It connects on first use, and stays connected until closed. */
export class AzureHub implements Hub {
  readonly #name: string;
  readonly #connection: HubConnection;
  readonly #timeoutMs: number;
  readonly #pacer: Pacer;
  readonly #clients = new Set<Client>();
  /** The requests in progress: the function that ends each, and its client. */
  readonly #requests = new Map<(reason: Error) => void, Client>();
  /** Clients that take no new requests, and close when their last one ends. */
  readonly #retired = new WeakSet<Client>();
  /** A client takes one subscriber per partition, so each read has one to itself. */
  readonly #idleReaders: { group: string; client: EventHubConsumerClient }[] = [];
  #describer: EventHubConsumerClient | undefined;
  #producer: EventHubProducerClient | undefined;
  #isClosed = false;

  constructor(name: string, connection: HubConnection, options: AzureHubOptions = {}) {
    this.#name = resolveHubName(connection, name);
    this.#connection = connection;
    this.#timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
    this.#pacer = options.pacer ?? new Pacer(systemClock);
  }

  async describe(): Promise<HubInfo> {
    const hub = await this.#describe("hub", (client, abortSignal) =>
      client.getEventHubProperties({ abortSignal }),
    );
    return { createdAtMs: hub.createdOn.getTime(), partitions: hub.partitionIds };
  }

  async describePartition(partition: string): Promise<PartitionInfo> {
    const found = await this.#describe(`partition ${partition}`, (client, abortSignal) =>
      client.getPartitionProperties(partition, { abortSignal }),
    );
    const last = found.lastEnqueuedSequenceNumber;
    return {
      firstSequenceNumber: found.isEmpty ? last + 1 : Math.max(0, found.beginningSequenceNumber),
      lastSequenceNumber: last,
      lastEnqueuedAtMs: last < 0 ? 0 : Math.max(0, found.lastEnqueuedOnUtc.getTime()),
    };
  }

  async read(range: ReadRange): Promise<HubEvent[]> {
    const group = range.consumerGroup;
    const client = this.#takeReader(group);
    const read = startRangeRead(client, range);
    try {
      await this.#request(client, () => read.finished);
      await this.#request(client, () => read.stop());
      if (this.#idleReaders.length < MAX_IDLE_READERS) this.#idleReaders.push({ group, client });
      else await this.#discard(client);
    } catch (error) {
      // The port allows a short answer. A failure that lasts will meet the next read.
      if (read.events.length === 0) throw await this.#explainRead(error, group);
    }
    return read.events;
  }

  async send(
    target: SendTarget,
    events: readonly OutgoingEvent[],
    signal?: AbortSignal,
  ): Promise<void> {
    const destination =
      "partition" in target
        ? { partitionId: target.partition }
        : { partitionKey: target.partitionKey };
    for (let next = 0; next < events.length;) {
      const batch = await this.#request(
        this.#producerClient(),
        (client, abortSignal) => client.createBatch({ ...destination, abortSignal }),
        signal,
      );
      while (next < events.length && batch.tryAdd(toEventData(events[next] as OutgoingEvent))) {
        next++;
      }
      if (batch.count === 0) {
        throw new Refusal(
          "TOO_LARGE",
          `an event with a body of ${events[next]?.body.length} bytes does not fit hub ` +
            `"${this.#name}", which takes ${batch.maxSizeInBytes} bytes, properties included`,
        );
      }
      await this.#request(
        this.#producerClient(),
        (client, abortSignal) => client.sendBatch(batch, { abortSignal }),
        signal,
      );
    }
  }

  /** Fails the requests in progress, and closes every connection. */
  async close(): Promise<void> {
    this.#isClosed = true;
    this.#pacer.dismiss(this, this.#closedError());
    this.#idleReaders.length = 0;
    for (const cancel of this.#requests.keys()) cancel(this.#closedError());
    await Promise.all([...this.#clients].map((client) => this.#discard(client)));
  }

  #describe<T>(
    question: string,
    work: (client: EventHubConsumerClient, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    if (this.#isClosed) return Promise.reject(this.#closedError());
    return this.#pacer.ask(this, question, () => this.#request(this.#describerClient(), work));
  }

  /** Describing opens no link to the group, so it displaces nobody and needs no second group. */
  #describerClient(): EventHubConsumerClient {
    return (this.#describer ??= this.#open(() =>
      createConsumer(this.#connection, this.#name, "$Default"),
    ));
  }

  #producerClient(): EventHubProducerClient {
    return (this.#producer ??= this.#open(() => createProducer(this.#connection, this.#name)));
  }

  #takeReader(group: string): EventHubConsumerClient {
    const index = this.#idleReaders.findIndex((reader) => reader.group === group);
    const idle = index < 0 ? undefined : this.#idleReaders.splice(index, 1)[0];
    return idle?.client ?? this.#open(() => createConsumer(this.#connection, this.#name, group));
  }

  #open<T extends Client>(create: () => T): T {
    if (this.#isClosed) throw this.#closedError();
    const client = create();
    this.#clients.add(client);
    return client;
  }

  async #discard(client: Client): Promise<void> {
    if (!this.#clients.delete(client)) return;
    let timer: NodeJS.Timeout | undefined;
    const gaveUp = new Promise((resolve) => (timer = setTimeout(resolve, CLOSE_TIMEOUT_MS)));
    // Closing fails or hangs when the connection is dead, and then there is nothing to save.
    await Promise.race([client.close().catch(() => {}), gaveUp]);
    clearTimeout(timer);
  }

  /** Not every wait in the SDK heeds its abort signal, so the deadline does not rely on it. */
  async #request<C extends Client, T>(
    client: C,
    work: (client: C, signal: AbortSignal) => Promise<T>,
    signal?: AbortSignal,
  ): Promise<T> {
    if (this.#isClosed) throw this.#closedError();
    signal?.throwIfAborted();
    const aborter = new AbortController();
    let cancel: (reason: Error) => void = () => {};
    const cancelled = new Promise<never>((_, reject) => (cancel = reject));
    const timer = setTimeout(() => {
      const problem = `event hub "${this.#name}" sent nothing within ${this.#timeoutMs} ms`;
      cancel(new OnceflowError("TIMED_OUT", `${problem}. Check that it can be reached.`));
    }, this.#timeoutMs);
    this.#requests.set(cancel, client);
    const stopListening = onAbort(signal, cancel);
    try {
      return await Promise.race([cancelled, work(client, aborter.signal)]);
    } catch (error) {
      aborter.abort();
      this.#retire(client);
      throw signal?.aborted ? signal.reason : explainFailure(error, this.#name);
    } finally {
      clearTimeout(timer);
      stopListening();
      this.#requests.delete(cancel);
      const isFinished =
        this.#retired.has(client) && ![...this.#requests.values()].includes(client);
      if (isFinished) await this.#discard(client);
    }
  }

  /**
   * After a failure, a connection may be dead without having closed, and a link that was still
   * opening is only sure to close with it. The SDK also leaks a timer when it replaces a link.
   */
  #retire(client: Client): void {
    this.#retired.add(client);
    if (client === this.#describer) this.#describer = undefined;
    if (client === this.#producer) this.#producer = undefined;
  }

  async #explainRead(error: unknown, group: string): Promise<unknown> {
    // The service says "not found" of a hub and of a group alike. This throws if it is the hub.
    if (hasCode(error, "HUB_NOT_FOUND")) await this.describe();
    return explainReadFailure(error, this.#name, group);
  }

  #closedError(): OnceflowError {
    return new OnceflowError("SHUTTING_DOWN", `the client of event hub "${this.#name}" is closed.`);
  }
}

/** Left to itself, the SDK sends NaN as null, and throws on a whole number too large for a long. */
function toEventData({ body, properties }: OutgoingEvent): EventData {
  if (!properties) return { body };
  const entries = Object.entries(properties).map(([name, value]): [string, unknown] => {
    const isDouble = typeof value === "number" && !Number.isSafeInteger(value);
    return [name, isDouble ? rhea.types.wrap_double(value) : value];
  });
  return { body, properties: Object.fromEntries(entries) };
}
