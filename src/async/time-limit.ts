import { OnceflowError } from "../errors.js";
import type { Clock } from "../ports/services.js";
import { formatDuration } from "../options/duration.js";

/**
 * Stops waiting after `limitMs`, and aborts the signal that `work` was given. Work that ignores the
 * signal goes on, so it must be safe to finish late.
 *
 * A signal costs some 4 µs to make, so only work that names it as a parameter gets one.
 */
export async function withTimeLimit<T>(
  clock: Clock,
  limitMs: number,
  what: string,
  work: (signal: AbortSignal) => Promise<T> | T,
): Promise<T> {
  const controller = new AbortController();
  let cancel = (): void => undefined;
  const expired = new Promise<never>((_, reject) => {
    cancel = clock.timeout(limitMs, () => {
      const error = new OnceflowError("TIMED_OUT", `${what} took over ${formatDuration(limitMs)}`);
      // In this order the caller hears of the limit, and not of whatever the abort makes `work` throw.
      reject(error);
      controller.abort(error);
    });
  });
  try {
    const result = work.length > 0 ? work(controller.signal) : (work as () => Promise<T> | T)();
    return await Promise.race([result, expired]);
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
