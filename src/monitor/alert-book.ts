// The watchdog's memory, which all instances share.
import type { Alert, Problem } from "./status-types.js";

const CLEARED_KEPT = 20;
const NOTICES_KEPT = 100;

/** A raise or a clear that is not yet announced everywhere. */
export interface Notice {
  readonly alert: Alert;
  readonly isLogged: boolean;
}

export interface Stall {
  readonly shard: string;
  readonly generation: number;
  /** The last sequence number in a batch. The stall lasts while this stays the same. */
  readonly through: number;
  readonly sinceMs: number;
}

export interface AlertBook {
  readonly active: readonly Alert[];
  /** Newest first. */
  readonly cleared: readonly Alert[];
  readonly notices: readonly Notice[];
  /** Until then, one watchdog is announcing the notices and the others leave them alone. */
  readonly claimedUntilMs: number;
  readonly webhookFailures: number;
  readonly webhookRetryAtMs: number;
  readonly stalls: readonly Stall[];
  /** Events that waited while the pipeline was stopped on purpose were not stalled. */
  readonly seenStoppedAtMs: number;
}

export const EMPTY_BOOK: AlertBook = {
  active: [],
  cleared: [],
  notices: [],
  claimedUntilMs: 0,
  webhookFailures: 0,
  webhookRetryAtMs: 0,
  stalls: [],
  seenStoppedAtMs: 0,
};

export interface Verdict {
  readonly problems: readonly Problem[];
  /** False if something could not be read. Not seeing a problem then clears nothing. */
  readonly isComplete: boolean;
}

/** Raises what is new and clears what is gone. An alert keeps the detail it was raised with. */
export function withVerdict(
  book: AlertBook,
  { problems, isComplete }: Verdict,
  nowMs: number,
  newId: () => string,
): AlertBook {
  const isIn = (list: readonly Problem[], { kind, cause }: Problem): boolean =>
    list.some((other) => other.kind === kind && other.cause === cause);
  const raised = problems
    .filter((problem) => !isIn(book.active, problem))
    .map((problem): Alert => ({ ...problem, id: newId(), raisedAtMs: nowMs, clearedAtMs: null }));
  const gone = book.active.filter((alert) => isComplete && !isIn(problems, alert));
  const cleared = gone.map((alert) => ({ ...alert, clearedAtMs: nowMs }));
  const notices = [...cleared, ...raised].map((alert) => ({ alert, isLogged: false }));
  return {
    ...book,
    active: [...book.active.filter((alert) => !gone.includes(alert)), ...raised],
    cleared: [...cleared, ...book.cleared].slice(0, CLEARED_KEPT),
    notices: [...book.notices, ...notices].slice(-NOTICES_KEPT),
  };
}
