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

const FIELDS = 9;

/** Times are stored as distances from the first event's, since small numbers are the quicker. */
export function eventPages<Held>(): PageFormat<HeldEvent<Held>> {
  return {
    pack(events) {
      const first = events[0] as HeldEvent<Held>;
      const firstEnqueuedMs = first.origin.event.enqueuedAtMs;
      const page: unknown[] = [first.timeMs, firstEnqueuedMs];
      for (const { keyId, held, timeMs, finerNs, origin, extras } of events) {
        const { sequenceNumber, enqueuedAtMs } = origin.event;
        page.push(keyId, held, timeMs - first.timeMs, finerNs, origin.source, origin.partition);
        page.push(sequenceNumber, enqueuedAtMs - firstEnqueuedMs, extras);
      }
      return page;
    },
    unpack(page) {
      const [firstMs, firstEnqueuedMs] = page as [number, number];
      const events: HeldEvent<Held>[] = [];
      for (let at = 2; at < page.length; at += FIELDS) {
        const event = new HeldEvent(
          page[at] as string,
          page[at + 1] as Held,
          firstMs + (page[at + 2] as number),
          page[at + 3] as number,
          page[at + 4] as string,
          page[at + 5] as string,
          page[at + 6] as number,
          firstEnqueuedMs + (page[at + 7] as number),
          page[at + 8] as Extras | null,
        );
        events.push(event);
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
