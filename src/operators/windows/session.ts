import { invalidPipeline } from "../../errors.js";
import { checkOptionNames } from "../../options/checks.js";
import { durationMs, formatDuration, type Duration } from "../../options/duration.js";
import type { SessionWindows } from "./window.js";

export interface SessionOptions {
  /** A session ends this long after its first event at the latest. The next event starts another. */
  readonly maxDuration?: Duration | undefined;
}

type SessionRule = Pick<SessionWindows, "gapMs" | "maxDurationMs">;

/** Events at most `gap` apart share a session, which ends `gap` after its last event. */
export function session(gap: Duration, options: SessionOptions = {}): SessionWindows {
  const gapMs = durationMs(gap, "session's gap", 1);
  if (typeof options !== "object") {
    throw invalidPipeline("session", 'write its options as { maxDuration: "4h" }.');
  }
  checkOptionNames(options, ["maxDuration"], "session");
  if (options.maxDuration === undefined) {
    return { kind: "session", description: `session(${formatDuration(gapMs)})`, gapMs };
  }
  const maxDurationMs = durationMs(options.maxDuration, "session's maxDuration", 1);
  const description = `session(${formatDuration(gapMs)}, at most ${formatDuration(maxDurationMs)})`;
  return { kind: "session", description, gapMs, maxDurationMs };
}

/** The sessions that a stored description stands for, if this text has one. */
export function sessionDescribedIn(text: string): SessionWindows | undefined {
  const [, gap, most] = /\bsession\((\w+)(?:, at most (\w+))?\)/.exec(text) ?? [];
  if (gap === undefined) return undefined;
  return session(gap as Duration, { maxDuration: most as Duration | undefined });
}

/** The first time that is too late for a session that starts at this one. */
export function limitOf({ maxDurationMs = Infinity }: SessionRule, startMs: number): number {
  return startMs + maxDurationMs;
}

/** The end of a session with these first and last events. */
export function sessionEndMs(rule: SessionRule, startMs: number, lastMs: number): number {
  return Math.min(lastMs + rule.gapMs, limitOf(rule, startMs));
}
