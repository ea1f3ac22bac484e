import type { ShardState } from "../../log/shard-state.js";
import type { ShardContext } from "../context.js";
import { describeSameHub } from "../deploy/deployment.js";
import type { Alignment } from "../time/alignment.js";
import { withBatchLimits } from "../time/outflow.js";
import { type Admission, admitAcrossGap, admitAll, admitDelivered, unseenOf } from "./admit.js";
import type { Demand, Visit } from "./demand.js";

export type Admitted =
  | { readonly kind: "catch up" }
  | { readonly kind: "admitted"; readonly admission: Admission; readonly waitsFor?: string };

/** The events that come next, which are none if the shard is held or leaves them for later. */
export async function admitNext(
  unlimited: ShardContext,
  alignment: Alignment | undefined,
  state: ShardState,
  demand: Demand,
  visit: Visit,
  { isTriggerDue, acceptsLoss }: { readonly isTriggerDue: boolean; readonly acceptsLoss: boolean },
): Promise<Admitted> {
  const { head } = state;
  const { through, deployed } = demand;
  const context = alignment ? withBatchLimits(unlimited, deployed.manifest, head) : unlimited;
  const { settings } = context.plan;
  // What an unfinished batch left comes first, and more would only have to wait as well.
  if (head.unfinished && head.unfinished.length + state.waiting.length > 0) {
    return { kind: "admitted", admission: admitAll(context, state, []) };
  }
  const hasSpare = (visit.spare.at(-1)?.sequenceNumber ?? -1) > head.position;
  const unseen = unseenOf(context, head, hasSpare ? visit.spare : demand.delivered);
  // A log of offsets cannot hold events for later, so until the trigger they stay in the hub.
  const leavesInHub = settings.log === "offsets" && !isTriggerDue && !demand.acceptsLoss;
  const hasEvents = through - head.position >= (leavesInHub ? settings.maxBatchEvents : 1);
  const mayWait = hasEvents && !demand.isEndOfInput;
  const waitsFor = mayWait
    ? await alignment?.waitsFor(deployed.manifest, head, unseen[0])
    : undefined;
  // Another instance may have owned the partition and logged the events already.
  if (waitsFor !== undefined && !visit.hasSeenEnd) return { kind: "catch up" };

  const wantsEvents = hasEvents && waitsFor === undefined;
  const admit = demand.hasNoGaps ? admitAll : admitDelivered;
  const admission = admit(context, state, wantsEvents ? unseen : []);
  if (!wantsEvents || admission.events.length > 0 || admission.isFull) {
    return { kind: "admitted", admission, waitsFor };
  }
  if (!visit.hasSeenEnd) return { kind: "catch up" };
  await describeSameHub(context, context.stage, deployed.manifest);
  const fetched = await admitAcrossGap(context, state, unseen, { through, acceptsLoss });
  if (fetched.lost === undefined || state.waiting.length === 0)
    return { kind: "admitted", admission: fetched };
  // A loss is logged by a batch that takes all before it, and one with waiting events may be cut.
  return { kind: "admitted", admission: { ...admitAll(context, state, []), isFull: true } };
}
