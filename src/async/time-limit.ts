import { OnceflowError } from "../errors.js";
import type { Clock } from "../ports/services.js";
import { formatDuration } from "../options/duration.js";

/** Stops waiting after `limitMs`. The work itself may go on, so it must be safe to finish late. */
export async function withTimeLimit<T>(
  clock: Clock,
  limitMs: number,
  what: string,
  work: () => Promise<T> | T,
): Promise<T> {
  let cancel = (): void => undefined;
  const expired = new Promise<never>((_, reject) => {
    cancel = clock.timeout(limitMs, () => {
      reject(new OnceflowError("TIMED_OUT", `${what} took over ${formatDuration(limitMs)}`));
    });
  });
  try {
    return await Promise.race([work(), expired]);
  } finally {
    cancel();
  }
}

/** Gives undefined if the work takes longer. It goes on, and a later failure is dropped. */
export async function waitAtMost<T>(
  clock: Clock,
  limitMs: number,
  work: Promise<T>,
): Promise<T | undefined> {
  let cancel = (): void => undefined;
  const expired = new Promise<undefined>((resolve) => {
    cancel = clock.timeout(limitMs, () => resolve(undefined));
  });
  return Promise.race([work, expired]).finally(cancel);
}
