import { onAbort } from "./abort.js";
import { mapConcurrently } from "./concurrency.js";

/**
 * Works through `pending`, `limit` parts at a time, and takes out each that succeeds, so that a
 * later call does only the rest. One failure does not hold up the other parts. `limit` failures in
 * a row look like an outage, and no more are started. It throws the first failure, if any.
 */
export async function finishParts<Part>(
  pending: Set<Part>,
  limit: number,
  signal: AbortSignal | undefined,
  work: (part: Part) => Promise<unknown>,
): Promise<void> {
  const failures: unknown[] = [];
  let failuresInARow = 0;
  await mapConcurrently([...pending], limit, async (part) => {
    signal?.throwIfAborted();
    try {
      await work(part);
    } catch (error) {
      failures.push(error);
      if (++failuresInARow >= limit) throw failures[0];
      return;
    }
    signal?.throwIfAborted();
    pending.delete(part);
    failuresInARow = 0;
  });
  if (failures.length > 0) throw failures[0];
}

/**
 * Keeps the progress of work that failed or was aborted, for the next call with the very same
 * `job` object. Two calls never hold the same progress, unless the first has been aborted.
 */
export class Resumable<Progress> {
  readonly #interrupted = new WeakMap<object, Progress>();

  async run<Result>(
    job: object,
    signal: AbortSignal | undefined,
    begin: () => Progress,
    work: (progress: Progress) => Promise<Result>,
  ): Promise<Result> {
    const progress = this.#interrupted.get(job) ?? begin();
    this.#interrupted.delete(job);
    const keep = (): void => void this.#interrupted.set(job, progress);
    const stopListening = onAbort(signal, keep);
    try {
      return await work(progress);
    } catch (error) {
      if (!signal?.aborted) keep();
      throw error;
    } finally {
      stopListening();
    }
  }
}
