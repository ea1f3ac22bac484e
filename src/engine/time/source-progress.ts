import type { SourceProgress, Wake } from "../../log/shard-time.js";
import { idleTimeoutOf, timePathsOf } from "../../pipeline/time-paths.js";
import type { ShardContext } from "../context.js";
import type { SourceInput } from "../batch/source-input.js";

/** A source with a shorter timeout than another's can wake many times within the longer one. */
const MAX_WAKES_PER_TIMEOUT = 8;

/** What a source tells the others of itself after a batch. */
export function sourceProgressAfter(
  { plan, stage }: ShardContext,
  before: SourceProgress | null | undefined,
  input: SourceInput,
): SourceProgress {
  const { events, latestMs, activeAtMs } = input;
  const enqueuedBeforeMs = before?.enqueuedAtMs ?? input.activeBeforeMs;
  const peers = timePathsOf(plan).peersOf(stage);
  const timeouts = new Set(peers.map((peer) => idleTimeoutOf([peer])).filter(Number.isFinite));
  const wakes = [...timeouts].flatMap((timeoutMs) => {
    const known = before?.wakes.filter((wake) => wake.timeoutMs === timeoutMs) ?? [];
    const gapMs = Math.min(timeoutMs, idleTimeoutOf([stage]));
    return wakesAfter(known, input, { enqueuedBeforeMs, timeoutMs, gapMs });
  });
  return {
    latestMs,
    activeAtMs,
    enqueuedAtMs: events.at(-1)?.enqueuedAtMs ?? enqueuedBeforeMs,
    batchEvents: events.length || (before?.batchEvents ?? 0),
    wakes,
  };
}

/** The earliest wake that an input with this timeout still has the time to answer. */
export function freshWakeOf(
  { wakes }: SourceProgress,
  timeoutMs: number,
  nowMs: number,
): Wake | undefined {
  return wakes.find((wake) => wake.timeoutMs === timeoutMs && nowMs < wake.untilMs);
}

/** Gaps are measured by the hub's clock, so that an outage or a hold does not pass for one. */
function wakesAfter(
  known: readonly Wake[],
  { events, flow }: SourceInput,
  rule: { enqueuedBeforeMs: number; timeoutMs: number; gapMs: number },
): readonly Wake[] {
  const { timeoutMs, gapMs } = rule;
  const roundingMs = gapMs < timeoutMs ? timeoutMs / MAX_WAKES_PER_TIMEOUT : 1;
  const wakes = [...known];
  let lastMs = rule.enqueuedBeforeMs;
  for (let index = 0; index < events.length; index++) {
    const enqueuedAtMs = events[index]?.enqueuedAtMs as number;
    if (enqueuedAtMs - lastMs >= gapMs) {
      const untilMs = Math.ceil(enqueuedAtMs / roundingMs) * roundingMs + timeoutMs;
      const watermarkMs = flow.watermarks[index + 1] as number;
      if (untilMs !== wakes.at(-1)?.untilMs) wakes.push({ timeoutMs, untilMs, watermarkMs });
    }
    lastMs = enqueuedAtMs;
  }
  return wakes.filter(({ untilMs }) => untilMs > lastMs);
}
