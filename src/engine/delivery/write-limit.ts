/** Half of the function's default timeout, which must also cover the batch's evaluation. */
const LONGEST_LIMIT_MS = 15 * 60_000;

/** An old batch may only have met a quiet spell or an outage, so its age counts for little. */
const MOST_GROWTH_BY_AGE = 8;

/**
 * The limit on a process's first attempt at a batch that it found in the log. It cannot know how
 * often others ran out of time, but their attempts all fit in the time that the batch has waited.
 */
export function limitAfterWaiting(sinkTimeoutMs: number, waitedMs: number): number {
  const earnedMs = Math.min(waitedMs, sinkTimeoutMs * MOST_GROWTH_BY_AGE, LONGEST_LIMIT_MS);
  return Math.max(sinkTimeoutMs, Math.floor(earnedMs / sinkTimeoutMs) * sinkTimeoutMs);
}

/** A write that cannot be divided, such as one SQL transaction, gets further only with more time. */
export function limitAfterTimeOut(limitMs: number): number {
  return Math.max(limitMs, Math.min(2 * limitMs, LONGEST_LIMIT_MS));
}
