// Cell keys that put each key id's entries together, in order of time.
import type { StateRange } from "../../log/step-data.js";
import { groupOf, numberAt, readGroup, sortableNumber } from "../runtime/sortable.js";

export interface KeyAndTime {
  readonly keyId: string;
  readonly timeMs: number;
}

export function timelineKey(keyId: string, timeMs: number): string {
  return groupOf(keyId) + sortableNumber(timeMs);
}

export function readTimelineKey(key: string): KeyAndTime {
  const [keyId, end] = readGroup(key);
  return { keyId, timeMs: numberAt(key, end) };
}

/** A key id's entries from one time to another, both included. */
export function timelineRange(
  bucket: string,
  keyId: string,
  fromMs: number,
  throughMs = fromMs,
): StateRange {
  const group = groupOf(keyId);
  return {
    bucket,
    from: group + sortableNumber(fromMs),
    before: group + sortableNumber(throughMs + 1),
  };
}

/** Reads `<time>:<key id>`, the key of a session or a kept event in the first cell format. */
export function readFirstFormatKey(key: string): KeyAndTime {
  const colon = key.indexOf(":");
  return { keyId: key.slice(colon + 1), timeMs: Number(key.slice(0, colon)) };
}
