// How a join lays out its state. An event's rank tells it from others of its side, key and time,
// and rises in the order in which they arrived.
import type { StateRange } from "../../log/step-data.js";
import type { Origin } from "../runtime/item.js";
import type { CellFormat } from "../runtime/operator.js";
import { idAt, idEnd, sortableId, sortableNumber } from "../runtime/sortable.js";
import { type Expired, expiryKey } from "./expiry-queue.js";
import { timelineKey } from "./timeline.js";

/** The names of the buckets that hold the waiting events, by key, time and rank. */
export const SIDES = ["left", "right"] as const;
export type Side = (typeof SIDES)[number];
/** `finerNs` is left out if it is 0. */
export type StoredEvent = [isMatched: 0 | 1, event: unknown, finerNs?: number];

export function storedEvent(isMatched: boolean, event: unknown, finerNs = 0): StoredEvent {
  return finerNs === 0 ? [isMatched ? 1 : 0, event] : [isMatched ? 1 : 0, event, finerNs];
}

/** The same events by time, key and rank. */
export const EXPIRING = { left: "#left expiring", right: "#right expiring" } as const;

/** The bucket and key of the one `Pairing` that a batch may leave unfinished. */
export const UNFINISHED = ["#unfinished", ""] as const;

/** The rows that a record has still to make. */
export interface Pairing {
  readonly side: Side;
  /** The record's own cell. */
  readonly key: string;
  /** The events of the other side that remain. */
  readonly matches: StateRange;
  /** If the join has a `where`: for each of `matches` in order, "1" if it passed and "0" if not. */
  readonly verdicts?: string;
  readonly progressMs: number;
  readonly cause: { readonly origin: Origin; readonly watermarkMs: number };
}

export function eventKey(keyId: string, timeMs: number, rank: number): string {
  return timelineKey(keyId, timeMs) + sortableNumber(rank);
}

export function expiringId(keyId: string, rank: number): string {
  return sortableId(keyId) + sortableNumber(rank);
}

/** The key id and the cell of the event that an entry of `EXPIRING` stands for. */
export function eventOf({ id, timeMs }: Expired): { keyId: string; key: string } {
  const keyId = idAt(id);
  return { keyId, key: timelineKey(keyId, timeMs) + id.slice(idEnd(id)) };
}

export type FirstFormatEvent = [keyId: string, timeMs: number, isMatched: boolean, event: unknown];

export const JOIN_CELLS: CellFormat = {
  version: 2,
  convert([side, arrival, value]) {
    const [keyId, timeMs, isMatched, event] = value as FirstFormatEvent;
    const rank = Number(arrival);
    return [
      [side, eventKey(keyId, timeMs, rank), storedEvent(isMatched, event)],
      [EXPIRING[side as Side], expiryKey(timeMs, expiringId(keyId, rank)), 1],
    ];
  },
};
