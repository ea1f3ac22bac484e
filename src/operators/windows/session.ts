import { durationMs, formatDuration, type Duration } from "../../options/duration.js";
import type { SessionWindows } from "./window.js";

/** Events at most `gap` apart share a session, which ends `gap` after its last event. */
export function session(gap: Duration): SessionWindows {
  const gapMs = durationMs(gap, "session's gap", 1);
  return { kind: "session", description: `session(${formatDuration(gapMs)})`, gapMs };
}
