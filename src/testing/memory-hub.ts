import { OnceflowError, Refusal } from "../errors.js";
import type {
  Hub,
  HubEvent,
  HubInfo,
  OutgoingEvent,
  PartitionInfo,
  ReadRange,
  SendTarget,
} from "../ports/hub.js";
import type { Clock } from "../ports/services.js";
import { partitionForKey } from "../values/partition-hash.js";
import { canonicalProperties, canonicalSystemProperties } from "../values/properties.js";

const MAX_EVENT_BYTES = 1024 * 1024;
// AMQP's own bytes count towards the limit. These are a little over what the SDK adds.
const EVENT_OVERHEAD_BYTES = 128;
const PROPERTY_OVERHEAD_BYTES = 10;

export interface MemoryHubOptions {
  readonly name: string;
  readonly partitions: number;
  readonly clock: Pick<Clock, "now">;
  /** The groups that exist besides `$Default`. By default, every group exists. */
  readonly consumerGroups?: readonly string[] | undefined;
}

export interface AppendedEvent {
  readonly body: Uint8Array;
  readonly properties?: Readonly<Record<string, unknown>> | undefined;
  readonly systemProperties?: Readonly<Record<string, unknown>> | undefined;
  readonly partitionKey?: string | undefined;
  /** The clock's time by default. A time before the partition's last is raised to it. */
  readonly enqueuedAtMs?: number | undefined;
}

class Partition {
  /** The slots before `head` are expired and empty. */
  slots: (HubEvent | undefined)[] = [];
  head = 0;
  lastSequenceNumber = -1;
  lastEnqueuedAtMs = 0;

  /** The index of the first event that has reached a point, or else the end. */
  seek(hasReached: (event: HubEvent) => boolean): number {
    let low = this.head;
    let high = this.slots.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (hasReached(this.slots[middle] as HubEvent)) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}

/** An event hub in memory, with controls for all that a real one can do to its readers. */
export class MemoryHub implements Hub {
  readonly name: string;
  readonly #clock: Pick<Clock, "now">;
  readonly #groups: ReadonlySet<string> | undefined;
  readonly #partitions = new Map<string, Partition>();
  #createdAtMs: number;

  constructor({ name, partitions, clock, consumerGroups }: MemoryHubOptions) {
    if (!Number.isInteger(partitions) || partitions < 1 || partitions > 1024) {
      throw new OnceflowError("INVALID_INPUT", `hub "${name}" needs from 1 to 1024 partitions.`);
    }
    this.name = name;
    this.#clock = clock;
    this.#groups =
      consumerGroups && new Set(["$default", ...consumerGroups.map((g) => g.toLowerCase())]);
    this.#createdAtMs = Math.floor(clock.now());
    while (this.#partitions.size < partitions) this.addPartition();
  }

  get partitions(): string[] {
    return [...this.#partitions.keys()];
  }

  append(partition: string, event: AppendedEvent): HubEvent {
    const log = this.#partition(partition);
    const timeMs = Math.floor(event.enqueuedAtMs ?? this.#clock.now());
    log.lastEnqueuedAtMs = Math.max(log.lastEnqueuedAtMs, timeMs);
    const stored: HubEvent = {
      sequenceNumber: ++log.lastSequenceNumber,
      enqueuedAtMs: log.lastEnqueuedAtMs,
      body: event.body,
      partitionKey: event.partitionKey,
      properties: canonicalProperties(event.properties),
      systemProperties: canonicalSystemProperties(event.systemProperties),
    };
    log.slots.push(stored);
    return stored;
  }

  events(partition: string, fromSequenceNumber = 0, maxEvents = Infinity): HubEvent[] {
    const log = this.#partition(partition);
    const start = log.seek((event) => event.sequenceNumber >= fromSequenceNumber);
    return log.slots.slice(start, start + maxEvents) as HubEvent[];
  }

  /** Drops the oldest events, as retention does. */
  expire(partition: string, throughSequenceNumber: number): void {
    const log = this.#partition(partition);
    const end = log.seek((event) => event.sequenceNumber > throughSequenceNumber);
    log.slots.fill(undefined, log.head, end);
    log.head = end;
    // Copying only once half is empty keeps the cost in proportion to the events dropped.
    if (log.head * 2 >= log.slots.length) {
      log.slots = log.slots.slice(log.head);
      log.head = 0;
    }
  }

  /** Drops these events. The rest keep their numbers, as under log compaction. */
  compact(partition: string, sequenceNumbers: Iterable<number>): void {
    const log = this.#partition(partition);
    const dropped = new Set(sequenceNumbers);
    log.slots = log.slots.filter((event) => event && !dropped.has(event.sequenceNumber));
    log.head = 0;
  }

  /** Deletes the hub and creates it again, empty and with a later creation time. */
  recreate(): void {
    this.#createdAtMs = Math.max(this.#createdAtMs + 1, Math.floor(this.#clock.now()));
    for (const id of this.partitions) this.#partitions.set(id, new Partition());
  }

  addPartition(): string {
    const id = String(this.#partitions.size);
    this.#partitions.set(id, new Partition());
    return id;
  }

  describe(): Promise<HubInfo> {
    return Promise.resolve({ createdAtMs: this.#createdAtMs, partitions: this.partitions });
  }

  describePartition(partition: string): Promise<PartitionInfo> {
    return promised(() => {
      const { slots, head, lastSequenceNumber, lastEnqueuedAtMs } = this.#partition(partition);
      const firstSequenceNumber = slots[head]?.sequenceNumber ?? lastSequenceNumber + 1;
      return { firstSequenceNumber, lastSequenceNumber, lastEnqueuedAtMs };
    });
  }

  read(range: ReadRange): Promise<HubEvent[]> {
    return promised(() => this.#read(range));
  }

  send(target: SendTarget, events: readonly OutgoingEvent[], signal?: AbortSignal): Promise<void> {
    return promised(() => {
      signal?.throwIfAborted();
      const partitionKey = "partitionKey" in target ? target.partitionKey : undefined;
      const partition =
        "partition" in target
          ? target.partition
          : String(partitionForKey(target.partitionKey, this.#partitions.size));
      for (const { body, properties } of events) {
        if (sizeOnTheWire(body, properties, partitionKey) > MAX_EVENT_BYTES) {
          throw new Refusal(
            "TOO_LARGE",
            `an event with a body of ${body.length} bytes does not fit hub "${this.name}", ` +
              `which takes ${MAX_EVENT_BYTES} bytes, properties included`,
          );
        }
        this.append(partition, { body: Buffer.from(body), properties, partitionKey });
      }
    });
  }

  #read(range: ReadRange): HubEvent[] {
    const { consumerGroup, partition, from } = range;
    if (this.#groups && !this.#groups.has(consumerGroup.toLowerCase())) {
      throw new OnceflowError(
        "NO_FETCH_GROUP",
        `hub "${this.name}" has no consumer group "${consumerGroup}". Create it.`,
      );
    }
    const log = this.#partition(partition);
    const start = log.seek((event) =>
      "sequenceNumber" in from
        ? event.sequenceNumber >= from.sequenceNumber
        : event.enqueuedAtMs >= from.enqueuedAtMs,
    );
    const events: HubEvent[] = [];
    let bytes = 0;
    for (let index = start; index < log.slots.length; index++) {
      const event = log.slots[index] as HubEvent;
      events.push(event);
      bytes += event.body.length;
      const isFull = events.length >= range.maxEvents || bytes >= range.maxBytes;
      if (isFull || event.sequenceNumber >= range.throughSequenceNumber) break;
    }
    if (events.length > 0) return events;
    throw new OnceflowError("TIMED_OUT", `${this.name}/${partition} has no event to read there.`);
  }

  #partition(id: string): Partition {
    const partition = this.#partitions.get(id);
    if (partition) return partition;
    throw new OnceflowError(
      "INVALID_INPUT",
      `hub "${this.name}" has no partition "${id}". Use "0" to "${this.#partitions.size - 1}".`,
    );
  }
}

/** The port's callers expect a rejection, never a throw. */
function promised<T>(work: () => T): Promise<T> {
  return new Promise((resolve) => resolve(work()));
}

function sizeOnTheWire(
  body: Uint8Array,
  properties: OutgoingEvent["properties"],
  key = "",
): number {
  // The key travels twice: on the event and on its batch.
  let bytes = EVENT_OVERHEAD_BYTES + body.length + 2 * Buffer.byteLength(key);
  for (const [name, value] of Object.entries(properties ?? {})) {
    const isSized = typeof value === "string" || value instanceof Uint8Array;
    bytes += PROPERTY_OVERHEAD_BYTES + Buffer.byteLength(name);
    bytes += isSized ? Buffer.byteLength(value) : 8;
  }
  return bytes;
}
