import { deadLetterCodeOf, messageOf } from "../../errors.js";
import type { Hub, OutgoingEvent } from "../../ports/hub.js";

/** The Basic tier takes 256 KB, and every other tier more. */
const ALWAYS_FITS_BYTES = 250_000;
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

/**
 * Sends one request after another: a reader drops whatever is not past the last stamp that it saw,
 * so an event that overtook another would lose it. Gives the events that the hub will never take.
 */
export async function sendInOrder<E extends OutgoingEvent>(
  hub: Hub,
  partition: string,
  events: readonly E[],
): Promise<{ readonly event: E; readonly reason: string }[]> {
  const refused: { event: E; reason: string }[] = [];
  for (const run of runsOf(events)) {
    try {
      await hub.send({ partition }, run);
    } catch (error) {
      if (deadLetterCodeOf(error) !== "TOO_LARGE") throw error;
      // Thrown as it is, the refusal would condemn the events that follow too.
      if (run.length > 1) throw new Error(messageOf(error), { cause: error });
      refused.push({ event: run[0] as E, reason: messageOf(error) });
    }
  }
  return refused;
}

/** An event that the hub might refuse goes alone, so that a refusal names it. */
function runsOf<E extends OutgoingEvent>(events: readonly E[]): E[][] {
  const runs: E[][] = [[]];
  for (const event of events) {
    if (eventBytes(event) > ALWAYS_FITS_BYTES) runs.push([event], []);
    else runs.at(-1)?.push(event);
  }
  return runs.filter((run) => run.length > 0);
}
