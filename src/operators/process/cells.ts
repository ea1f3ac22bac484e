// How `process` lays out its cells. docs/storage-format.md describes the same.
import type { CellFormat, PlacedCell } from "../runtime/operator.js";
import { sortableNumber } from "../runtime/sortable.js";
import { firstIn, type StoredTimer } from "./key-timers.js";
import type { StoredPaging } from "./state/key-state.js";
import { type Page, withoutLinks } from "./state/links.js";

export const KEYS = "";
/** Keys by their first event-time timer, by their first clock timer, and by their latest event. */
export const QUEUES = ["#timers", "#clock", "#seen"] as const;
/** Holds the three cells below. */
export const NOTES = "#notes";
/** How far firing had come when a batch had no more room for it. */
export const PAUSE = "pause";
/** The keys from this one on may be missing from "#seen", which is kept only under a ttl. */
export const UNQUEUED_FROM = "unqueued";
/** Set once the user has been told of timers that will not fire, since the input has ended. */
export const WARNED = "warned";

const PAGES = "pages:";
const POSITIONS = "#positions:";

export const pagesBucketOf = (keyId: string): string => PAGES + keyId;
export const positionsBucketOf = (keyId: string): string => POSITIONS + keyId;

export function queueKey(timeMs: number, keyId: string): string {
  return sortableNumber(timeMs) + keyId;
}

export type StoredKey = readonly [
  /** The time of the key's latest event, from which its time to live counts. */
  seenMs: number,
  timers: readonly StoredTimer[],
  /** For each of `QUEUES`, by how much the key's entry there is too early. */
  lagsMs: readonly [number, number, number],
  state?: unknown,
  paging?: StoredPaging,
];

interface FirstFormatKey {
  readonly state?: unknown;
  readonly seenMs: number;
  readonly timers: readonly StoredTimer[];
}

export const NO_LAGS = [0, 0, 0] as const;

export function cellFormatOf(hasTtl: boolean): CellFormat {
  return {
    version: 2,
    *convert([, keyId, value]): Generator<PlacedCell> {
      const stored = inPresentFormat(value);
      const [seenMs, timers, , state] = stored;
      yield [KEYS, keyId, stored];
      const timesMs = [
        firstIn(timers, "event-time")?.[1],
        firstIn(timers, "clock")?.[1],
        hasTtl && state !== undefined ? seenMs : undefined,
      ];
      for (const [index, bucket] of QUEUES.entries()) {
        const timeMs = timesMs[index];
        if (timeMs !== undefined) yield [bucket, queueKey(timeMs, keyId), 1];
      }
      if (!hasTtl) yield [NOTES, UNQUEUED_FROM, ""];
    },
    parts: {
      isPart: (bucket) => bucket.startsWith(PAGES) || bucket.startsWith(POSITIONS),
      join: ([bucket, keyId, value], read) =>
        bucket === KEYS && Array.isArray(value) ? wholeKey(keyId, value, read) : value,
    },
  };
}

/** A key's cell of any format, with its whole plain state. */
export function wholeKey(
  keyId: string,
  value: unknown,
  read: (bucket: string, key: string) => unknown,
): StoredKey {
  const stored = inPresentFormat(value);
  const [seenMs, timers, lagsMs, state, paging] = stored;
  if (paging === undefined) return stored;
  const readPage = (key: string): Page | undefined => read(pagesBucketOf(keyId), key) as Page;
  return [seenMs, timers, lagsMs, withoutLinks(state, readPage)];
}

function inPresentFormat(value: unknown): StoredKey {
  if (Array.isArray(value)) return value as unknown as StoredKey;
  const { state, seenMs, timers } = value as FirstFormatKey;
  return state === undefined ? [seenMs, timers, NO_LAGS] : [seenMs, timers, NO_LAGS, state];
}
