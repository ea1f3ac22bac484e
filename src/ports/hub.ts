/** Property values are whatever JSON can hold, because that is how the Functions host sends them. */
export type Properties = Readonly<Record<string, unknown>>;

/** An event has the same form whether the trigger brought it or we fetched it. */
export interface HubEvent {
  readonly sequenceNumber: number;
  /** Whole milliseconds, by the hub's clock. */
  readonly enqueuedAtMs: number;
  readonly body: Uint8Array;
  readonly partitionKey?: string | undefined;
  /** Undefined when there are none. Names start in lower case, and bytes are base64 text. */
  readonly properties?: Properties | undefined;
  /** Annotations not given above, such as IoT Hub's device id. Same form as `properties`. */
  readonly systemProperties?: Properties | undefined;
}

/** For the places that make one per event. It is a class for the reason in short-lived.ts. */
export class ArrivedEvent<Body = Uint8Array> {
  constructor(
    readonly sequenceNumber: number,
    readonly enqueuedAtMs: number,
    readonly body: Body,
    readonly partitionKey?: string | undefined,
    readonly properties?: Properties | undefined,
    readonly systemProperties?: Properties | undefined,
  ) {}
}

export interface OutgoingEvent {
  readonly body: Uint8Array;
  readonly properties?: Readonly<Record<string, string | number | boolean | Uint8Array>>;
}

export interface HubInfo {
  readonly createdAtMs: number;
  readonly partitions: readonly string[];
}

export interface PartitionInfo {
  /** The oldest event retained. With none retained, this is `lastSequenceNumber + 1`. */
  readonly firstSequenceNumber: number;
  /** -1 if the partition has never held an event. */
  readonly lastSequenceNumber: number;
  /** 0 if the partition has never held an event. */
  readonly lastEnqueuedAtMs: number;
}

export interface ReadRange {
  readonly consumerGroup: string;
  readonly partition: string;
  /** Inclusive. If that event is gone, the read silently starts at the next one. */
  readonly from: { readonly sequenceNumber: number } | { readonly enqueuedAtMs: number };
  /** The read ends with the first event at or past this number, which the caller knows to exist. */
  readonly throughSequenceNumber: number;
  readonly maxEvents: number;
  /** The read ends with the event that takes the bodies to this size. */
  readonly maxBytes: number;
}

export type SendTarget = { readonly partition: string } | { readonly partitionKey: string };

/** After a short burst, a process asks a hub to describe itself or a partition only this often. */
export const DESCRIBE_GAP_MS = 50;

/** One event hub. Every method throws HUB_NOT_FOUND if there is no such hub. */
export interface Hub {
  describe(): Promise<HubInfo>;
  describePartition(partition: string): Promise<PartitionInfo>;
  /**
   * One or more events in order, leaving out none that the hub holds between the first and the
   * last. It reads without an epoch, so it displaces nobody. Throws NO_FETCH_GROUP if the group
   * does not exist, and TIMED_OUT if no event comes.
   */
  read(range: ReadRange): Promise<HubEvent[]>;
  /**
   * Sends in order, in as many requests as the hub's size limit needs, each only after the one
   * before it was acknowledged. If it throws, any prefix may have been stored, or may yet be.
   * Once `signal` is aborted, it sends nothing more and throws the signal's reason.
   */
  send(target: SendTarget, events: readonly OutgoingEvent[], signal?: AbortSignal): Promise<void>;
}
