// When a tick, on any instance, may be working on a shard that invocations also reach.
import type { BatchRecord, Head } from "../../log/records.js";
import type { Tail } from "../../log/tail.js";
import type { Demand } from "../commit/demand.js";
import { nextTriggerMs } from "../commit/trigger.js";
import type { ShardContext } from "../context.js";
import { newsDueAtMs } from "../time/news-reader.js";
import type { Approach } from "./claimant.js";

/** The tick makes sure of a last batch after this long, which costs a resend and a record. */
export const TICK_MARKS_AFTER_MS = 120_000;
/** Its own writer marks it a little sooner, if no later batch has spared it that. */
const OWNER_MARKS_AFTER_MS = 100_000;

/** A tick leaves a shard alone for a whole interval after a record. Half allows for skewed clocks. */
function lullMs({ plan }: ShardContext): number {
  return plan.settings.tickIntervalMs / 2;
}

/** When the last record that is more than a delivered mark was written. */
export function workedAtMs({ head, lastKind }: Tail): number {
  const isMark = lastKind === "received" && head.position === head.evaluatedThrough;
  return isMark ? head.batchTimeMs : head.writtenAtMs;
}

/** From when a tick may find work on the shard though no event comes. */
function tickWorkAtMs(context: ShardContext, head: Head): number {
  const { log, triggerIntervalMs } = context.plan.settings;
  // Until the trigger, such a log leaves events in the hub, and its head does not tell of them.
  const mayWaitInHub = log === "offsets" && triggerIntervalMs > 0;
  const mayWait = mayWaitInHub || head.unfinished || head.position > head.evaluatedThrough;
  const waitingMs = mayWait ? -Infinity : Infinity;
  const dueAtMs = Math.min(waitingMs, head.dueAtMs, head.idleDueAtMs, newsDueAtMs(context, head));
  return Math.max(dueAtMs, nextTriggerMs(context.plan.settings, head));
}

/** A busy shard asks nothing of claims, so that its batches cost one write each. */
export function approachTo(
  context: ShardContext,
  tail: Tail | undefined,
  demand: Demand,
): Approach {
  if (context.claims !== "heeded") return "ignore";
  if (tail === undefined || demand.delivered.length === 0) return "take";
  const { head, lastKind } = tail;
  const nowMs = context.services.clock.now();
  // A tick may have looked just before a seal, and gone by the slow batch behind it.
  const lastWorkAtMs = lastKind === "seal" ? head.batchTimeMs : workedAtMs(tail);
  if (nowMs - lastWorkAtMs < lullMs(context)) return "ignore";

  const next = demand.delivered.find(({ sequenceNumber }) => sequenceNumber > head.position);
  const isOverdue =
    next !== undefined &&
    (next.sequenceNumber > head.position + 1 || nowMs - next.enqueuedAtMs >= lullMs(context));
  if (isOverdue) return "take";
  const markAtMs = lastKind === "batch" ? head.writtenAtMs + OWNER_MARKS_AFTER_MS : Infinity;
  const hasWork = nowMs + lullMs(context) >= Math.min(tickWorkAtMs(context, head), markAtMs);
  return hasWork || head.planVersion < demand.deployed.planVersion ? "heed" : "ignore";
}

/**
 * For a tick that has just taken a claim. An invocation may have read the claim a moment before,
 * and gone ahead without one. If so, its event was in the hub by then.
 */
export async function isInvocationNear(
  { hub, address }: ShardContext,
  { looked }: Demand,
): Promise<boolean> {
  if (looked?.lastSequenceNumber === undefined) return false;
  const info = await hub.describePartition(address.partition).catch(() => undefined);
  return info !== undefined && info.lastSequenceNumber > looked.lastSequenceNumber;
}

export function hasAnythingToSend({ batch }: BatchRecord): boolean {
  return batch.outputs.length + batch.chunks.length > 0 || batch.deadLetters !== undefined;
}

/** How soon a writer should mark the batch that it has delivered, so that no tick sends it again. */
export function markDelayMs(context: ShardContext, head: Head, hasSentAnything: boolean): number {
  const nowMs = context.services.clock.now();
  const lullAtMs = head.writtenAtMs + lullMs(context);
  // After a slow batch the next events are likely to be overdue, and a tick may come first.
  const workAtMs = nowMs >= lullAtMs ? nowMs : tickWorkAtMs(context, head) - lullMs(context);
  const resendAtMs = hasSentAnything ? Math.max(workAtMs, lullAtMs) : Infinity;
  return Math.max(0, Math.min(resendAtMs, head.writtenAtMs + OWNER_MARKS_AFTER_MS) - nowMs);
}
