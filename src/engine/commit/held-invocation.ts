import { hasCode, OnceflowError } from "../../errors.js";
import { shardLabel } from "../../log/paths.js";
import type { Demand } from "./demand.js";
import type { Shard } from "./shard.js";

const FIRST_POLL_MS = 25;
const LAST_POLL_MS = 500;
/** Sources that take turns hold each other all the time, so a shorter hold is not worth a record. */
const NOTE_HOLD_AFTER_MS = 1000;

/** "held" means that some of the events were left in the hub, from which they will be fetched. */
export type Received = "committed" | "held";

/**
 * Meets an invocation's demand, after any other writer's claim, and waits up to `waitMs` for
 * any hold to end. Waiting keeps a
 * backfill on the host's many instances, where leaving it would give it all to the one tick.
 */
export async function meetOrWait(shard: Shard, demand: Demand, waitMs: number): Promise<Received> {
  const { clock } = shard.context.services;
  for (let waitedMs = 0, pollMs = FIRST_POLL_MS; ; pollMs = Math.min(2 * pollMs, LAST_POLL_MS)) {
    const position = shard.tail?.head.position;
    const isBrief = waitedMs < Math.min(waitMs, NOTE_HOLD_AFTER_MS);
    const met = await shard.meet({ ...demand, leavesHoldUnnoted: isBrief });
    const isLate = clock.now() > (demand.stopAtMs ?? Infinity);
    if (met.kind === "done") return "committed";
    if (met.kind === "out of time" || (met.kind === "claimed" && isLate))
      return unlessUnlogged(shard, demand);
    if (met.kind === "held" && waitedMs >= waitMs) return leaveInHub(shard, demand, met.waitsFor);
    if (shard.tail?.head.position !== position) pollMs = FIRST_POLL_MS;
    await clock.sleep(pollMs);
    waitedMs += pollMs;
  }
}

/** Ends an invocation before the function's timeout would end the whole process. */
function unlessUnlogged({ tail, context }: Shard, { through }: Demand): Received {
  if ((tail?.head.position ?? -1) >= through) return "committed";
  throw new OnceflowError(
    "OUT_OF_TIME",
    `${shardLabel(context.address)} has not yet come to all of these events, so this invocation ` +
      "ends and the host brings them again. What it has committed is kept.",
  );
}

/** The host moves on after a success, so that is allowed only if the events can be had again. */
async function leaveInHub(shard: Shard, { through }: Demand, waitsFor: string): Promise<Received> {
  const { hub, stage, address } = shard.context;
  const consumerGroup = stage.fetchConsumerGroup;
  try {
    if (consumerGroup !== undefined) {
      const from = { sequenceNumber: through };
      const one = { throughSequenceNumber: through, maxEvents: 1, maxBytes: 1 };
      await hub.read({ consumerGroup, partition: address.partition, from, ...one });
      return "held";
    }
  } catch (error) {
    if (!hasCode(error, "NO_FETCH_GROUP")) throw error;
  }
  throw new OnceflowError(
    "SOURCE_HELD",
    `${shardLabel(address)} waits for ${waitsFor}. Its events cannot be fetched later, so this ` +
      "invocation fails and the host brings them again. Nothing is lost.",
  );
}
