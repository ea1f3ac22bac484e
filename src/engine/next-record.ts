import type { Head, LogRecord } from "../log/records.js";
import type { ShardLog } from "../log/shard-log.js";
import type { PipelineSettings } from "../pipeline/options.js";
import type { HubEvent } from "../ports/hub.js";
import { type Admission, admitAcrossGap, admitAll, admitDelivered, unseenOf } from "./admit.js";
import type { ShardContext } from "./context.js";
import { batchInfoOf } from "./deliver.js";
import { type Deployed, describeSameHub } from "./deployment.js";
import type { Evaluator } from "./evaluate.js";
import type { ListedLetter } from "./redrive.js";
import { needsUpgrade, upgradeOf } from "./upgrade.js";

/** What an invocation, a tick or a command asks of a shard. */
export interface Demand {
  readonly deployed: Deployed;
  /** Events that the host brought. They may repeat earlier ones, or leave a gap. */
  readonly delivered: readonly HubEvent[];
  /** The shard is to log every event up to this one. */
  readonly through: number;
  /** What the hub said that its last event was, and when it was asked. */
  readonly hubEnd?: { readonly sequenceNumber: number; readonly askedAtMs: number };
  /** Catch up with the log even if nothing suggests that another writer has moved it on. */
  readonly readsFirst?: boolean;
  /** Leave the log ending in a record that shows the last batch delivered. */
  readonly marksDelivered?: boolean;
  /** Start no batch after this time, even if events remain. */
  readonly stopAtMs?: number;
  readonly acceptsLoss?: boolean;
  readonly isEndOfInput?: boolean;
  /** The delivered events come from a log, so any number that they skip never had an event. */
  readonly hasNoGaps?: boolean;
  readonly redriven?: readonly ListedLetter[];
}

/** What has happened so far while one demand is being met. */
export interface Visit {
  /** Whether the log's end has been seen during this visit, by reading or by appending. */
  hasSeenEnd: boolean;
  hasEvaluated: boolean;
}

export interface Draft {
  readonly record: LogRecord;
  /** The evaluator that made the batch, which stays good only if the record is appended. */
  readonly evaluator?: Evaluator;
}

/** A pipeline with a trigger interval forms a batch at most once in each, unless it fills up. */
export function nextTriggerMs({ triggerIntervalMs }: PipelineSettings, head: Head): number {
  if (triggerIntervalMs === 0) return -Infinity;
  return (Math.floor(head.batchTimeMs / triggerIntervalMs) + 1) * triggerIntervalMs;
}

/** Whether a batch is due for the sake of waiting events, a timer, a watermark or idleness. */
export function isBatchDue(
  settings: PipelineSettings,
  head: Head,
  nowMs: number,
  drainedAtMs: number | undefined,
): boolean {
  if (nowMs < nextTriggerMs(settings, head)) return false;
  const isIdleDue = drainedAtMs !== undefined && drainedAtMs >= head.idleDueAtMs;
  return head.position > head.evaluatedThrough || nowMs >= head.dueAtMs || isIdleDue;
}

/** Works out the record that should come next. Nothing is written. */
export async function draftNextRecord(
  context: ShardContext,
  log: ShardLog,
  demand: Demand,
  visit: Visit,
  takeEvaluator: () => Evaluator,
): Promise<Draft | "catch-up" | "done"> {
  const { plan, services } = context;
  const { settings } = plan;
  const { head, waiting } = log.state;
  if (needsUpgrade(context, log.state, demand.deployed)) return upgradeDraft(context, log, demand);

  const unseen = unseenOf(context, head, demand.delivered);
  const isTriggerDue =
    demand.isEndOfInput === true || services.clock.now() >= nextTriggerMs(settings, head);
  // A log of offsets cannot hold events for later, so until the trigger they stay in the hub.
  const leavesInHub = settings.log === "offsets" && !isTriggerDue && !demand.acceptsLoss;
  const wantsEvents = demand.through - head.position >= (leavesInHub ? settings.maxBatchEvents : 1);
  const acceptsLoss = demand.acceptsLoss === true || settings.onDataLoss === "continue";

  const admit = demand.hasNoGaps ? admitAll : admitDelivered;
  let admission = admit(context, log.state, wantsEvents ? unseen : []);
  if (wantsEvents && admission.events.length === 0 && !admission.isFull) {
    // Another instance may have owned the partition and logged the missing events already.
    if (!visit.hasSeenEnd) return "catch-up";
    await describeSameHub(context, context.stage, demand.deployed.manifest);
    const { through } = demand;
    admission = await admitAcrossGap(context, log.state, unseen, { through, acceptsLoss });
  }

  const nowMs = services.clock.now();
  const { hubEnd } = demand;
  const { position } = admission.head;
  const drainedAtMs = hubEnd && position >= hubEnd.sequenceNumber ? hubEnd.askedAtMs : undefined;
  const hasMoved = position > head.position;
  const needsBatch =
    admission.isFull ||
    (hasMoved && (isTriggerDue || settings.log === "offsets")) ||
    (!visit.hasEvaluated &&
      (demand.isEndOfInput ||
        demand.redriven !== undefined ||
        isBatchDue(settings, head, nowMs, drainedAtMs)));
  if (!needsBatch && !hasMoved) {
    const needsMark = demand.marksDelivered && log.lastKind === "batch";
    return needsMark ? { record: deliveredMark(context, log) } : "done";
  }
  const token = services.random.token();
  if (!needsBatch) {
    const { events } = admission;
    return {
      record: { kind: "received", head: log.nextHead(nowMs, admission.head), token, events },
    };
  }

  const next = batchHead(log, nowMs, admission.head);
  const evaluator = takeEvaluator();
  const { batch, ...dues } = await evaluator.evaluate({
    batch: batchInfoOf(context, next, head.evaluatedThrough + 1),
    manifest: demand.deployed.manifest,
    events: waiting.length === 0 ? admission.events : [...waiting, ...admission.events],
    lost: admission.lost,
    acceptsLoss,
    drainedAtMs,
    redriven: demand.redriven ?? [],
    isEndOfInput: demand.isEndOfInput === true && position >= demand.through,
  });
  const events = settings.log === "events" ? admission.events : [];
  const after = { ...next, ...dues, stateBytes: batch.progress.stateBytes };
  return { record: { kind: "batch", head: after, token, events, batch }, evaluator };
}

/** Any record shows that the batch before it was delivered. This one says nothing else. */
export function deliveredMark({ services }: ShardContext, log: ShardLog): LogRecord {
  const head = log.nextHead(services.clock.now());
  return { kind: "received", head, token: services.random.token(), events: [] };
}

function batchHead(log: ShardLog, nowMs: number, admitted: Admission["head"]): Head {
  return log.nextHead(nowMs, {
    batchId: log.state.head.batchId + 1,
    batchTimeMs: nowMs,
    evaluatedThrough: admitted.position,
    ...admitted,
  });
}

function upgradeDraft(context: ShardContext, log: ShardLog, { deployed }: Demand): Draft {
  const { clock, random } = context.services;
  const upgrade = upgradeOf(context, log.state);
  // A batch follows even on a quiet shard, so that new steps hear of its watermark.
  const nowMs = clock.now();
  const head = log.nextHead(nowMs, { planVersion: deployed.planVersion, dueAtMs: nowMs });
  return { record: { kind: "upgrade", head, token: random.token(), upgrade } };
}
