import { check } from "./measure.js";

export const BATCH_EVENTS = 1000;

export type Batches = Iterable<readonly Buffer[]>;

export function* batchesOf(bodies: readonly Buffer[], size = BATCH_EVENTS): Generator<Buffer[]> {
  for (let from = 0; from < bodies.length; from += size) yield bodies.slice(from, from + size);
}

const TURN_EVENTS = 50 * BATCH_EVENTS;

/**
 * Times some work, and `JSON.parse` of each of the same bodies. A shared machine's speed can change
 * by half within seconds, so the two take short turns.
 */
export async function raceParsing<T>(
  bodies: readonly Buffer[],
  work: (batches: Batches) => Promise<T>,
): Promise<{ result: T; ms: number; parseMs: number }> {
  const turns = [...batchesOf(bodies, TURN_EVENTS)];
  let parseMs = 0;
  let parsed = 0;
  function* withPauses(): Generator<Buffer[]> {
    for (const [index, turn] of turns.entries()) {
      // Half the input away, so that neither fills the processor's cache for the other.
      const elsewhere = turns[(index + (turns.length >> 1)) % turns.length] ?? [];
      const startMs = performance.now();
      parsed += parseEach(elsewhere);
      parseMs += performance.now() - startMs;
      yield* batchesOf(turn);
    }
  }
  gc?.();
  const startMs = performance.now();
  const result = await work(withPauses());
  const ms = performance.now() - startMs - parseMs;
  check(parsed === bodies.length, "Parsing");
  return { result, ms, parseMs };
}

export function parseEach(bodies: readonly Buffer[]): number {
  let objects = 0;
  for (const body of bodies) if (typeof JSON.parse(body.toString()) === "object") objects++;
  return objects;
}
