import type { BatchRecord } from "../../log/records.js";
import type { ShardLog } from "../../log/shard-log.js";
import type { HubEvent } from "../../ports/hub.js";
import type { Evaluated } from "../batch/evaluate.js";
import type { ShardContext } from "../context.js";
import { admitAll } from "./admit.js";
import type { Offer } from "./next-record.js";

export interface DraftedBatch {
  readonly record: BatchRecord;
  /** Events that were admitted, and that the batch had no room for. They are not logged. */
  readonly spare: readonly HubEvent[];
}

/** The record of a batch, which logs only as many of the admitted events as it has come to. */
export function batchRecordOf(
  context: ShardContext,
  log: ShardLog,
  { input, admission }: Offer,
  evaluated: Evaluated,
): DraftedBatch {
  const { settings } = context.plan;
  const { batch, taken, isCut, pausedSteps } = evaluated;
  const reached = Math.max(0, taken.events + Number(taken.hasBegunNext) - log.state.waiting.length);
  const admitted = isCut
    ? admitAll(context, log.state, admission.events.slice(0, reached))
    : admission;
  const { evaluatedThrough } = evaluated.head;
  const leavesWaiting = evaluatedThrough < admitted.head.position;
  // Events that were cut off must not wait a whole trigger interval more.
  const isUnfinished =
    pausedSteps.length > 0 || leavesWaiting || (isCut && settings.triggerIntervalMs > 0);
  const { batchId, batchTimeMs } = input.batch;
  const head = log.nextHead(batchTimeMs, {
    batchId,
    batchTimeMs,
    ...admitted.head,
    ...evaluated.head,
    stateBytes: batch.progress.stateBytes,
    unfinished: isUnfinished ? pausedSteps : undefined,
  });
  const events =
    settings.log === "events"
      ? admitted.events
      : admitted.events.filter(({ sequenceNumber }) => sequenceNumber > evaluatedThrough);
  return {
    record: { kind: "batch", head, token: context.services.random.token(), events, batch },
    spare: admission.events.slice(reached),
  };
}
