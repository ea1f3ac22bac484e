import { kafkaKeyIn } from "../../formats/kafka-headers.js";
import type { HubEvent, Properties } from "../../ports/hub.js";
import type { RowIdentity } from "../../ports/sink.js";
import type { EventMetadata, EventOrigin } from "../../values/metadata.js";
import { withSentNames } from "../../values/properties.js";

/** Where a record came from. The records of one hub event share it. */
export interface Origin {
  readonly source: string;
  readonly partition: string;
  /** Its body is gone after a shuffle, and for a row that no single event made. */
  readonly event: Omit<HubEvent, "body"> & { readonly body?: Uint8Array | undefined };
}

/** For the places that make one per event. It is a class for the reason in short-lived.ts. */
export class HubOrigin implements Origin {
  constructor(
    readonly source: string,
    readonly partition: string,
    readonly event: Origin["event"],
  ) {}
}

/**
 * What a record of a `changes` stream stands for. Up to the ledger it names a step's result, and
 * all records made of that result share it. From the ledger on it names one row.
 */
export interface RowChange {
  readonly id: string;
  readonly isDelete: boolean;
  /** After a shuffle, if its result was made in a source's stage: the partition that made it. */
  readonly partition?: string;
  /** For a sink: the row that this one replaces. */
  readonly previous?: Pick<Item, "value" | "timeMs"> | undefined;
}

/** A record on its way through a stage. Steps copy it; they change only their own copy. */
export class Item {
  keyId: string | undefined = undefined;
  identity: RowIdentity | undefined = undefined;
  /** How far into its millisecond its time is, from 0 to 999,999. This only breaks ties. */
  finerNs = 0;
  /** Whether a change feed said that this row was deleted. */
  isDeleteEvent = false;
  change: RowChange | undefined = undefined;

  constructor(
    public value: unknown,
    /** Undefined if the record is its whole event. Few uids are ever read, so that one is lazy. */
    public ownUid: string | undefined,
    readonly timeMs: number,
    readonly origin: Origin,
    /** Its source partition's watermark just before it. Lateness is judged against this. */
    readonly watermarkMs: number,
    /** The watermark of the stream that it is in, just before it. */
    public progressMs: number,
    /** Its place in the batch; see Flow. */
    public slot: number,
  ) {}

  get uid(): string {
    return this.ownUid ?? uidOfEvent(this.origin);
  }

  with(value: unknown): Item {
    const { ownUid, timeMs, origin, watermarkMs, progressMs, slot } = this;
    const item = new Item(value, ownUid, timeMs, origin, watermarkMs, progressMs, slot);
    item.keyId = this.keyId;
    item.identity = this.identity;
    item.finerNs = this.finerNs;
    item.isDeleteEvent = this.isDeleteEvent;
    item.change = this.change;
    return item;
  }

  /** For a change that cannot go on: the row's old version must not count in its place. */
  asDelete(): Item | undefined {
    if (this.change === undefined || this.change.isDelete) return undefined;
    const item = this.with(undefined);
    item.change = { ...this.change, isDelete: true };
    return item;
  }

  /** One of several records made of this one, with an identity of its own. */
  branch(index: number, value: unknown): Item {
    const item = this.with(value);
    item.ownUid = `${this.uid}.${index}`;
    if (this.identity) {
      item.identity = { ...this.identity, branch: `${this.identity.branch}.${index}` };
    }
    return item;
  }
}

export function uidOfEvent({ source, partition, event }: Origin): string {
  return `${source}/${partition}/${event.sequenceNumber}`;
}

/** An origin that can be stored. */
export function withoutBody({ source, partition, event }: Origin): Origin {
  const { sequenceNumber, enqueuedAtMs, partitionKey, properties, systemProperties } = event;
  return {
    source,
    partition,
    event: { sequenceNumber, enqueuedAtMs, partitionKey, properties, systemProperties },
  };
}

const NO_PROPERTIES: Properties = Object.freeze({});

export function describeOrigin({ source, partition, event }: Origin): EventOrigin {
  const origin = {
    source,
    partition,
    sequenceNumber: event.sequenceNumber,
    enqueuedTime: new Date(event.enqueuedAtMs),
    partitionKey: event.partitionKey,
    properties: event.properties ? withSentNames(event.properties) : NO_PROPERTIES,
    systemProperties: event.systemProperties
      ? withSentNames(event.systemProperties)
      : NO_PROPERTIES,
  };
  const kafkaKey = kafkaKeyIn(event.systemProperties);
  return kafkaKey === undefined ? origin : Object.assign(origin, { kafkaKey });
}

export function metadataOf(item: Item): EventMetadata {
  const metadata = Object.assign(describeOrigin(item.origin), {
    uid: item.uid,
    eventTime: new Date(item.timeMs),
  });
  return item.isDeleteEvent ? Object.assign(metadata, { isDelete: true }) : metadata;
}

/** Metadata costs more than most callbacks do, so one that takes only the event is spared it. */
export function onItems<R>(
  callback: (event: unknown, metadata: EventMetadata) => R,
): (item: Item) => R {
  if (callback.length !== 1) return (item) => callback(item.value, metadataOf(item));
  return (item) => (callback as (event: unknown) => R)(item.value);
}
