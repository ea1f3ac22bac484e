import type { SourceProgress, Wake } from "../../log/shard-time.js";
import { idleTimeoutOf, timePathsOf } from "../../pipeline/time-paths.js";
import type { ShardContext } from "../context.js";
import type { SourceInput } from "../batch/source-input.js";

/**
 * A source can wake many times within a peer's longer timeout. Rounding merges those into this
 * many, which keeps the summary small.
 */
const MAX_WAKES_PER_TIMEOUT = 8;

/** The part of a source shard's summary that says how far its events have come, after a batch. */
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

/**
 * The earliest wake that is less than `timeoutMs` old. Until it is, silent inputs with that timeout
 * are waited for, since they may be about to wake too.
 */
export function freshWakeOf(
  { wakes }: SourceProgress,
  timeoutMs: number,
  nowMs: number,
): Wake | undefined {
  return wakes.find((wake) => wake.timeoutMs === timeoutMs && nowMs < wake.untilMs);
}

/**
 * Adds a wake for each event that follows a gap, and drops the wakes that have run out. Gaps are
 * measured between enqueued times, so that an outage or a hold is not mistaken for one.
 */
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
