import { ArrivedEvent, type Properties } from "../../ports/hub.js";
import { weigh } from "../../values/weigh.js";
import { HubOrigin, type Item, type Origin, uidOfEvent } from "../runtime/item.js";
import type { NewRow } from "../runtime/operator.js";
import { sortableId, sortableNumber } from "../runtime/sortable.js";
import type { PageFormat, Placed } from "./paged-queue.js";

export interface Instant {
  readonly timeMs: number;
  readonly finerNs: number;
}

/** What most events lack. `rank` orders the rows that a step made of one event, or of none. */
type Extras = [
  uid: string | null,
  rank: number | null,
  isDeleteEvent: boolean,
  partitionKey: string | null,
  properties: Properties | null,
  systemProperties: Properties | null,
];

const WHOLE_NUMBER = /^(?:0|[1-9]\d{0,14})$/;
const POSITIONS = /^(?:\.\d{1,15})+$/;
/** Comes before a partition's name that is no number. It sorts after every number. */
const NAMED = "~";
/** Comes before a rank. It sorts before any position. */
const RANKED = "!";

/** An event that waits for its turn. It can be emitted as the row that stands for the event. */
export class HeldEvent<Held> implements NewRow, Instant, Placed {
  /** It was on time here, so later steps need no watermark of its own to judge it by. */
  readonly watermarkMs = -Infinity;
  readonly origin: Origin;
  #place: string | undefined;

  constructor(
    readonly keyId: string,
    /** What its step keeps of it. */
    public held: Held,
    readonly timeMs: number,
    readonly finerNs: number,
    source: string,
    partition: string,
    sequenceNumber: number,
    enqueuedAtMs: number,
    readonly extras: Extras | null,
  ) {
    const event = new ArrivedEvent(
      sequenceNumber,
      enqueuedAtMs,
      undefined,
      extras?.[3] ?? undefined,
      extras?.[4] ?? undefined,
      extras?.[5] ?? undefined,
    );
    this.origin = new HubOrigin(source, partition, event);
  }

  static of<Held>(item: Item, held: Held, nextRank: () => number): HeldEvent<Held> {
    const { keyId, timeMs, finerNs, ownUid = null, isDeleteEvent, origin } = item;
    const { sequenceNumber, enqueuedAtMs, partitionKey = null, properties = null } = origin.event;
    const { systemProperties = null } = origin.event;
    const rank = ownUid !== null && positionsIn(ownUid, origin) === undefined ? nextRank() : null;
    const isPlain = (ownUid ?? partitionKey ?? properties ?? systemProperties) === null;
    return new HeldEvent(
      keyId as string,
      held,
      timeMs,
      finerNs,
      origin.source,
      origin.partition,
      sequenceNumber,
      enqueuedAtMs,
      isPlain && !isDeleteEvent
        ? null
        : [ownUid, rank, isDeleteEvent, partitionKey, properties, systemProperties],
    );
  }

  get uid(): string {
    return this.extras?.[0] ?? uidOfEvent(this.origin);
  }

  get isDeleteEvent(): boolean {
    return this.extras?.[2] ?? false;
  }

  get cause(): Pick<Item, "origin" | "watermarkMs"> {
    return this;
  }

  /** Its finer digits, partition, sequence number, hub, and position in the hub's event. */
  get place(): string {
    if (this.#place !== undefined) return this.#place;
    const { source, partition, event } = this.origin;
    const [uid = null, rank = null] = this.extras ?? [];
    const positions = uid === null ? [] : (positionsIn(uid, this.origin) ?? []);
    return (this.#place =
      sortableNumber(this.finerNs) +
      (WHOLE_NUMBER.test(partition) ? sortableNumber(+partition) : NAMED + sortableId(partition)) +
      sortableNumber(event.sequenceNumber) +
      sortableId(source) +
      (rank === null ? positions.map(sortableNumber).join("") : RANKED + sortableNumber(rank)));
  }
}

/** A body's records, `flatMap` and `union` each add a number to the uid of the hub's event. */
function positionsIn(uid: string, origin: Origin): number[] | undefined {
  const eventUid = uidOfEvent(origin);
  if (uid === eventUid) return [];
  const rest = uid.startsWith(eventUid) ? uid.slice(eventUid.length) : "";
  return POSITIONS.test(rest) ? rest.slice(1).split(".").map(Number) : undefined;
}

const FIELDS = 7;

/** What an event of a page does not share with the one before it. */
type Unusual = [source: string, partition: string, extras: Extras | null];

/** Each event is stored as it differs from the one before, since small numbers are the quicker. */
export function eventPages<Held>(): PageFormat<HeldEvent<Held>> {
  return {
    pack(events) {
      const page: unknown[] = [];
      let before: HeldEvent<Held> | undefined;
      for (const event of events) {
        const { source, partition, event: arrival } = event.origin;
        const isUsual =
          event.extras === null &&
          source === before?.origin.source &&
          partition === before.origin.partition;
        page.push(
          event.keyId,
          event.held,
          event.timeMs - (before?.timeMs ?? 0),
          event.finerNs,
          arrival.sequenceNumber - (before?.origin.event.sequenceNumber ?? 0),
          arrival.enqueuedAtMs - (before?.origin.event.enqueuedAtMs ?? 0),
          isUsual ? null : ([source, partition, event.extras] satisfies Unusual),
        );
        before = event;
      }
      return page;
    },
    unpack(page) {
      const events: HeldEvent<Held>[] = [];
      let before: HeldEvent<Held> | undefined;
      for (let at = 0; at < page.length; at += FIELDS) {
        const unusual = page[at + 6] as Unusual | null;
        before = new HeldEvent(
          page[at] as string,
          page[at + 1] as Held,
          (page[at + 2] as number) + (before?.timeMs ?? 0),
          page[at + 3] as number,
          unusual ? unusual[0] : before!.origin.source,
          unusual ? unusual[1] : before!.origin.partition,
          (page[at + 4] as number) + (before?.origin.event.sequenceNumber ?? 0),
          (page[at + 5] as number) + (before?.origin.event.enqueuedAtMs ?? 0),
          unusual && unusual[2],
        );
        events.push(before);
      }
      return events;
    },
    bytesOf: ({ held, extras }) => weigh(held) + (extras ? weigh(extras) : 0),
  };
}

/** Whether an event at this time is more than `spanMs` before the instant, by every digit. */
export function isOlder(timeMs: number, finerNs: number, than: Instant, spanMs: number): boolean {
  const boundMs = than.timeMs - spanMs;
  return timeMs < boundMs || (timeMs === boundMs && finerNs < than.finerNs);
}
