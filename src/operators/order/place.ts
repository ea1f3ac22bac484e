// An event's place is text that sorts in the order of events: by time, finer digits, partition,
// sequence number, hub, and position within the hub's event.
import { type Item, uidOfEvent } from "../runtime/item.js";
import {
  idAt,
  idEnd,
  numberAt,
  numberEnd,
  sortableId,
  sortableNumber,
} from "../runtime/sortable.js";

export interface Instant {
  readonly timeMs: number;
  readonly finerNs: number;
}

export interface Place extends Instant {
  readonly partition: string;
  readonly sequenceNumber: number;
  readonly source: string;
}

const WHOLE_NUMBER = /^(?:0|[1-9]\d{0,14})$/;
const POSITIONS = /^(?:\.\d{1,15})+$/;
/** Comes before a partition's name that is no number. It sorts after every number. */
const NAMED = "~";

/** Rows that a step made of one event, or of none, can share a place. */
export function placeOf({ timeMs, finerNs, origin, ownUid }: Item): string {
  const { source, partition, event } = origin;
  const place =
    sortableNumber(timeMs) +
    sortableNumber(finerNs) +
    (WHOLE_NUMBER.test(partition) ? sortableNumber(+partition) : NAMED + sortableId(partition)) +
    sortableNumber(event.sequenceNumber) +
    sortableId(source);
  return ownUid === undefined ? place : place + positionOf(ownUid, uidOfEvent(origin));
}

/** A body's records, `flatMap` and `union` each add a number to the event's uid. */
function positionOf(uid: string, eventUid: string): string {
  const rest = uid.startsWith(eventUid) ? uid.slice(eventUid.length) : "";
  if (!POSITIONS.test(rest)) return "";
  return rest.slice(1).split(".").map(Number).map(sortableNumber).join("");
}

export function readPlace(place: string): Place {
  const finerAt = numberEnd(place);
  const partitionAt = numberEnd(place, finerAt);
  const isNamed = place[partitionAt] === NAMED;
  const sequenceAt = isNamed ? idEnd(place, partitionAt + 1) : numberEnd(place, partitionAt);
  return {
    timeMs: numberAt(place),
    finerNs: numberAt(place, finerAt),
    partition: isNamed ? idAt(place, partitionAt + 1) : String(numberAt(place, partitionAt)),
    sequenceNumber: numberAt(place, sequenceAt),
    source: idAt(place, numberEnd(place, sequenceAt)),
  };
}

/** Whether an event at this time is more than `spanMs` before the instant, by every digit. */
export function isOlder(timeMs: number, finerNs: number, than: Instant, spanMs: number): boolean {
  const boundMs = than.timeMs - spanMs;
  return timeMs < boundMs || (timeMs === boundMs && finerNs < than.finerNs);
}
