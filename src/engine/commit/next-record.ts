import type { Head, LogRecord } from "../../log/records.js";
import type { ShardLog } from "../../log/shard-log.js";
import { type Admission, admitAcrossGap, admitAll, admitDelivered, unseenOf } from "./admit.js";
import type { ShardContext } from "../context.js";
import { batchInfoOf } from "../delivery/deliver.js";
import { describeSameHub } from "../deploy/deployment.js";
import { evaluate } from "../batch/evaluate.js";
import type { Alignment } from "../time/alignment.js";
import type { NewsReader } from "../time/news-reader.js";
import { withBatchLimits } from "../time/outflow.js";
import { type WeighedNews, weighNews } from "../time/weigh-news.js";
import type { Demand, Met, Visit } from "./demand.js";
import { isBatchDue, nextTriggerMs, triggerSettingsOf } from "./trigger.js";
import { needsUpgrade, upgradeDraft } from "../deploy/upgrade.js";

/** What a writer keeps from one record to the next. */
export interface Drafter {
  readonly context: ShardContext;
  readonly newsReader: NewsReader;
  /** Undefined for a tool that puts the sources in order itself. */
  readonly alignment: Alignment | undefined;
}

/** What a writer should do next. */
export type Next =
  | Met
  /** Another writer may have done the work, so the log must be read first. */
  | { readonly kind: "catch up" }
  | { readonly kind: "append"; readonly record: LogRecord; readonly isForNews?: boolean };

type Admitted =
  | { readonly kind: "catch up" }
  | { readonly kind: "admitted"; readonly admission: Admission; readonly waitsFor?: string };

/** Works out the record that should come next. Nothing is written. */
export async function draftNextRecord(
  drafter: Drafter,
  log: ShardLog,
  demand: Demand,
  visit: Visit,
): Promise<Next> {
  const { context } = drafter;
  const { services } = context;
  const settings = triggerSettingsOf(context, demand.deployed.manifest);
  const { head, waiting } = log.state;
  if (needsUpgrade(context, log.state, demand.deployed))
    return { kind: "append", ...(await upgradeDraft(context, log, demand.deployed)) };

  const isTriggerDue =
    demand.isEndOfInput === true || services.clock.now() >= nextTriggerMs(settings, head);
  const acceptsLoss = demand.acceptsLoss === true || settings.onDataLoss === "continue";
  const admitted = await admitNext(drafter, log, demand, visit, { isTriggerDue, acceptsLoss });
  if (admitted.kind === "catch up") return admitted;
  const { admission, waitsFor } = admitted;

  const { hubEnd } = demand;
  const { position } = admission.head;
  const drainedAtMs = hubEnd && position >= hubEnd.sequenceNumber ? hubEnd.askedAtMs : undefined;
  const hasMoved = position > head.position;
  const hasCause =
    admission.isFull ||
    (hasMoved && (isTriggerDue || settings.log === "offsets")) ||
    (!visit.hasEvaluated &&
      (demand.isEndOfInput ||
        demand.redriven !== undefined ||
        isBatchDue(settings, head, services.clock.now(), drainedAtMs)));
  const wantsNews = hasCause || (isTriggerDue && !visit.hasActedOnNews);
  const hasEvents = position > head.evaluatedThrough;
  const news = wantsNews ? await newsFor(drafter, log, demand, hasEvents) : undefined;
  if (!hasCause && !news?.isDue) return withoutBatch(context, log, demand, waitsFor, admission);

  const next = batchHead(log, services.clock.now(), admission.head);
  const { batch, ...after } = await evaluate(context, log.state, {
    batch: batchInfoOf(context, next, head.evaluatedThrough + 1),
    manifest: demand.deployed.manifest,
    planVersion: head.planVersion,
    events: waiting.length === 0 ? admission.events : [...waiting, ...admission.events],
    lost: admission.lost,
    acceptsLoss,
    drainedAtMs,
    news,
    redriven: demand.redriven ?? [],
    isEndOfInput: demand.isEndOfInput === true && position >= demand.through,
  });
  const events = settings.log === "events" ? admission.events : [];
  const evaluated = { ...next, ...after, stateBytes: batch.progress.stateBytes };
  const token = services.random.token();
  const record: LogRecord = { kind: "batch", head: evaluated, token, events, batch };
  return { kind: "append", record, isForNews: !hasCause };
}

/** The events that come next, which are none if the shard is held or leaves them for later. */
async function admitNext(
  { context: unlimited, alignment }: Drafter,
  { state }: ShardLog,
  demand: Demand,
  visit: Visit,
  { isTriggerDue, acceptsLoss }: { readonly isTriggerDue: boolean; readonly acceptsLoss: boolean },
): Promise<Admitted> {
  const { head } = state;
  const { through, deployed } = demand;
  const context = alignment ? withBatchLimits(unlimited, deployed.manifest, head) : unlimited;
  const { settings } = context.plan;
  const unseen = unseenOf(context, head, demand.delivered);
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
  return { kind: "admitted", admission: fetched };
}

async function newsFor(
  { context, newsReader }: Drafter,
  { state }: ShardLog,
  { deployed, news }: Demand,
  hasEvents: boolean,
): Promise<WeighedNews | undefined> {
  const taken = await newsReader.take(deployed, state.head, hasEvents, news);
  return taken && weighNews(context, deployed.manifest, state, taken);
}

/** Events that wait for the trigger interval, the start of a hold, or only a delivered mark. */
function withoutBatch(
  context: ShardContext,
  log: ShardLog,
  demand: Demand,
  waitsFor: string | undefined,
  { events, head: admitted }: Admission,
): Next {
  const { clock, random } = context.services;
  const { position, time } = log.state.head;
  const nowMs = clock.now();
  const received = (changes: Partial<Head>): Next => ({
    kind: "append",
    record: { kind: "received", head: log.nextHead(nowMs, changes), token: random.token(), events },
  });
  if (admitted.position > position)
    return received({ ...admitted, time: time && { ...time, hold: null } });
  if (
    time &&
    waitsFor !== undefined &&
    waitsFor !== time.hold?.waitsFor &&
    !demand.leavesHoldUnnoted
  ) {
    return received({
      time: { ...time, hold: { waitsFor, sinceMs: time.hold?.sinceMs ?? nowMs } },
    });
  }
  if (demand.marksDelivered && log.lastKind === "batch") return received({});
  return waitsFor === undefined ? { kind: "done" } : { kind: "held", waitsFor };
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
