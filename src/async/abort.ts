/** Calls `react` when the signal is aborted, or now if it already is. Gives the way to stop listening. */
export function onAbort(
  signal: AbortSignal | undefined,
  react: (reason: Error) => void,
): () => void {
  const listener = (): void => react(signal?.reason as Error);
  if (signal?.aborted) listener();
  else signal?.addEventListener("abort", listener, { once: true });
  return () => signal?.removeEventListener("abort", listener);
}

/**
 * Starts no work after the signal, and hands on no result that comes after it. What follows the
 * call can therefore note its progress without racing the attempt that has taken its place.
 */
export async function unlessAborted<T>(
  signal: AbortSignal | undefined,
  work: () => Promise<T>,
): Promise<T> {
  signal?.throwIfAborted();
  const result = await work();
  signal?.throwIfAborted();
  return result;
}

/** Gives undefined as soon as the signal is aborted. The work goes on, and a later failure is dropped. */
export function waitUntilAborted<T>(signal: AbortSignal, work: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const stopListening = onAbort(signal, () => resolve(undefined));
    void work.then(resolve, reject).finally(stopListening);
  });
}
