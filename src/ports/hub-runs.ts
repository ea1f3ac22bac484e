import type { OutgoingEvent } from "./hub.js";

/** Under the 1 MB that the Standard tier takes in one request. */
export const MAX_REQUEST_BYTES = 1_000_000;
const EVENT_OVERHEAD_BYTES = 128;
const PROPERTY_OVERHEAD_BYTES = 20;

/** A little over what the event takes on the wire. */
export function eventBytes({ body, properties = {} }: OutgoingEvent): number {
  let bytes = EVENT_OVERHEAD_BYTES + body.length;
  for (const [name, value] of Object.entries(properties)) {
    const isSized = typeof value === "string" || value instanceof Uint8Array;
    bytes += PROPERTY_OVERHEAD_BYTES + Buffer.byteLength(name);
    if (isSized) bytes += Buffer.byteLength(value);
  }
  return bytes;
}

/** Divides events, in order, into runs of about one request, which is all that a failure repeats. */
export function runsOf<E extends OutgoingEvent>(
  events: readonly E[],
  aloneAboveBytes = MAX_REQUEST_BYTES,
): E[][] {
  const runs: E[][] = [];
  let roomBytes = 0;
  for (const event of events) {
    const size = eventBytes(event);
    const bytes = size > aloneAboveBytes ? MAX_REQUEST_BYTES : size;
    if (bytes > roomBytes) {
      runs.push([]);
      roomBytes = MAX_REQUEST_BYTES;
    }
    runs.at(-1)?.push(event);
    roomBytes -= bytes;
  }
  return runs;
}
