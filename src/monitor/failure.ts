import { type ErrorCode, hasCode, messageOf } from "../errors.js";
import type { Plan } from "../pipeline/plan.js";

/** A run of failures with no success between them. The code and message are the last one's. */
export interface Failure {
  /** Null for an error that onceflow did not raise, such as a service's. */
  readonly code: ErrorCode | null;
  readonly message: string;
  /** Whether retrying cannot help. */
  readonly needsRepair: boolean;
  readonly count: number;
  readonly firstAtMs: number;
  readonly lastAtMs: number;
  readonly isOver: boolean;
}

const MAX_MESSAGE_CHARACTERS = 1000;
/** Covers the host's longest pause between retries, and a tick that runs to its limit. */
const RETRY_ALLOWANCE_MS = 120_000;

export function failureOf(error: unknown, atMs: number): Failure {
  // Every deployment and every reset causes these for a moment.
  const mayPass = hasCode(error, "STALE_CODE", "RESET_UNFINISHED");
  return {
    code: hasCode(error) ? error.code : null,
    message: messageOf(error).slice(0, MAX_MESSAGE_CHARACTERS),
    needsRepair: hasCode(error) && error.remedy !== "retry" && !mayPass,
    count: 1,
    firstAtMs: atMs,
    lastAtMs: atMs,
    isOver: false,
  };
}

/** A failure that goes on is met again, and stored again, within this time. */
export function renewalMs({ settings }: Plan): number {
  const { statusIntervalMs, watchdogIntervalMs } = settings.monitor;
  const timerMs = Math.max(settings.tickIntervalMs, watchdogIntervalMs);
  return 2 * timerMs + statusIntervalMs + RETRY_ALLOWANCE_MS;
}
