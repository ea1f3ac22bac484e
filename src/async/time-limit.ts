import { OnceflowError } from "../errors.js";
import type { Clock } from "../ports/services.js";
import { formatDuration } from "../options/duration.js";
import { onAbort } from "./abort.js";

/**
 * Stops waiting after `limitMs`, and aborts the signal that `work` was given. Work that ignores the
 * signal goes on, so it must be safe to finish late. `cancelled` does the same before the limit.
 *
 * A signal costs some 4 µs to make, so only work that names it as a parameter gets one.
 */
export async function withTimeLimit<T>(
  clock: Clock,
  limitMs: number,
  what: string,
  work: (signal: AbortSignal) => Promise<T> | T,
  cancelled?: AbortSignal,
): Promise<T> {
  cancelled?.throwIfAborted();
  const controller = new AbortController();
  let giveUp: (reason: Error) => void = () => undefined;
  const expired = new Promise<never>((_, reject) => {
    giveUp = (reason) => {
      // In this order the caller hears the reason, and not whatever the abort makes `work` throw.
      reject(reason);
      controller.abort(reason);
    };
  });
  const cancel = clock.timeout(limitMs, () => {
    giveUp(new OnceflowError("TIMED_OUT", `${what} took over ${formatDuration(limitMs)}`));
  });
  const stopListening = cancelled && onAbort(cancelled, giveUp);
  try {
    const result = work.length > 0 ? work(controller.signal) : (work as () => Promise<T> | T)();
    return await Promise.race([result, expired]);
  } finally {
    cancel();
    stopListening?.();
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
