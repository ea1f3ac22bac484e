import { applyStepChanges, type ShardState } from "../../log/shard-state.js";
import type { StepChanges } from "../../log/step-data.js";
import type { Evaluation } from "../../operators/runtime/evaluation.js";
import type { Flow } from "../../operators/runtime/flow.js";
import { decodeEvents } from "../../operators/stateless/source.js";
import type { StepState } from "../../operators/runtime/step-state.js";
import type { SourceSettings } from "../../pipeline/nodes.js";
import type { HubEvent } from "../../ports/hub.js";
import { type OriginStamp, stampIn } from "../../values/origin-stamp.js";
import { engineState } from "./engine-steps.js";

interface SourceTime {
  /** The greatest event time so far. */
  readonly latestMs: number;
  /** When, by the clock, the last event was evaluated. */
  readonly activeAtMs: number;
  readonly isIdle: boolean;
}

export interface SourceInput {
  readonly flow: Flow;
  /** When the partition will count as idle if nothing comes; Infinity if it already does. */
  readonly idleAtMs: number;
  /** The events that were read, one for each slot. */
  readonly events: readonly HubEvent[];
  readonly latestMs: number;
  readonly activeAtMs: number;
  /** The same before this batch, or -Infinity if the partition had had no event. */
  readonly activeBeforeMs: number;
}

export function initialSourceTime(state: ShardState, nowMs: number): void {
  const input = engineState(state, "$input");
  input.cell<SourceTime>("", "time").set({ latestMs: -Infinity, activeAtMs: nowMs, isIdle: false });
  applyStepChanges(state, input.takeChanges() as StepChanges);
}

/** The records of a source shard's batch, with the partition's watermark and idleness. */
export async function readSource(
  source: SourceSettings,
  state: StepState,
  batch: { events: readonly HubEvent[]; startAtMs: number; isEndOfInput: boolean },
  evaluation: Evaluation,
): Promise<SourceInput> {
  const cell = state.cell<SourceTime>("", "time");
  const before = cell.value as SourceTime;
  const events = eventsToRead(batch.events, batch.startAtMs, state);
  const decoded = await decodeEvents(source, events, before.latestMs, evaluation);
  const { items } = decoded;
  // The end has a slot of its own, so that timers first meet the last event's watermark.
  const watermarks = batch.isEndOfInput
    ? Float64Array.from([...decoded.watermarks, Infinity])
    : decoded.watermarks;

  const isActive = batch.events.length > 0 || batch.isEndOfInput;
  // A clock that is behind the hub's must not start the timeout before the event.
  const arrivedAtMs = Math.max(
    evaluation.batch.batchTimeMs,
    batch.events.at(-1)?.enqueuedAtMs ?? 0,
  );
  const activeAtMs = isActive ? arrivedAtMs : before.activeAtMs;
  const idleAtMs = activeAtMs + source.idleTimeoutMs;
  const isIdle = !isActive && (before.isIdle || (evaluation.seenUntilMs ?? -Infinity) >= idleAtMs);
  const latestMs = batch.isEndOfInput ? Infinity : decoded.latestMs;
  cell.set({ latestMs, activeAtMs, isIdle });
  return {
    flow: { items, watermarks, idleSinceMs: isIdle ? activeAtMs : undefined },
    idleAtMs: isIdle ? Infinity : idleAtMs,
    events,
    latestMs,
    activeAtMs,
    activeBeforeMs: before.latestMs === -Infinity ? -Infinity : before.activeAtMs,
  };
}

/** Leaves out events from before the source's start, and those that a sender sent twice. */
function eventsToRead(
  events: readonly HubEvent[],
  startAtMs: number,
  state: StepState,
): readonly HubEvent[] {
  if (events.every((e) => e.enqueuedAtMs >= startAtMs && e.properties === undefined)) return events;
  return events.filter(
    (e) => e.enqueuedAtMs >= startAtMs && !isRepeat(stampIn(e.properties), state),
  );
}

function isRepeat(stamp: OriginStamp | undefined, state: StepState): boolean {
  if (stamp === undefined) return false;
  const mark = state.cell<OriginStamp["place"]>("marks", stamp.sender);
  const [batchId, index] = mark.value ?? [-1, -1];
  if (stamp.place[0] < batchId || (stamp.place[0] === batchId && stamp.place[1] <= index)) {
    return true;
  }
  mark.set(stamp.place);
  return false;
}
