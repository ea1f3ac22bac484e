// Whether a shard that has work is getting on with it, judged from its log's end and its claim.
import { TICK_MARKS_AFTER_MS } from "../engine/claims/rivals.js";
import { nextTriggerMs } from "../engine/commit/trigger.js";
import { type Claim, CLAIM_LASTS_MS, standingOf } from "../log/claim.js";
import type { Tail } from "../log/tail.js";
import type { Plan } from "../pipeline/plan.js";

/** Time enough for a dead writer's claim to run out, and for a tick to take the shard over. */
const TAKEOVER_MS = 30_000;
/** Whoever allows a stall more than the default 5 minutes allows this more too. */
const ACK_SHARE = 0.1;
/** A log that has grown within this time is at work, whatever its claim says. */
const BUSY_MS = 2000;

export interface Waiting {
  readonly tail: Tail;
  /** Since when events or unfinished work have waited. Undefined if there are none. */
  readonly sinceMs: number | undefined;
  readonly nowMs: number;
}

/**
 * False for a shard that is idle or keeps up. One that is behind and committing looks just like a
 * search between two deaths, so it costs a read only while `mayBeSearching`.
 */
export function isClaimWorthReading(
  plan: Plan,
  waiting: Waiting,
  mayBeSearching: boolean,
): boolean {
  const { head, lastKind } = waiting.tail;
  const stillMs = waiting.nowMs - head.writtenAtMs;
  // A tick would have marked the batch by now, unless its delivery keeps failing or killing.
  if (lastKind === "batch" && stillMs >= TICK_MARKS_AFTER_MS + TAKEOVER_MS) return true;
  const isBehind = waiting.nowMs - dueSinceMs(plan, waiting) >= CLAIM_LASTS_MS;
  return isBehind && (mayBeSearching || stillMs >= BUSY_MS);
}

/** Null unless work has long been due, with nothing committed and no writer at it. */
export function notMovingSinceMs(
  plan: Plan,
  waiting: Waiting,
  claim: Claim | undefined,
): number | null {
  const { tail, nowMs } = waiting;
  const { monitor, tickIntervalMs } = plan.settings;
  const limitMs = Math.max(TAKEOVER_MS, monitor.ackMs * ACK_SHARE, 2 * tickIntervalMs);
  const standing = standingOf(claim, tail, nowMs);
  const owesDelivery = standing === "abandoned" && claim?.batchId === tail.head.batchId;
  const sinceMs = Math.max(owesDelivery ? 0 : dueSinceMs(plan, waiting), tail.head.writtenAtMs);
  return nowMs - sinceMs >= limitMs && standing !== "live" ? sinceMs : null;
}

function dueSinceMs({ settings }: Plan, { tail, sinceMs }: Waiting): number {
  return Math.max(sinceMs ?? Infinity, nextTriggerMs(settings, tail.head));
}
