import type { Head, LogRecord } from "../../log/records.js";
import type { ShardLog } from "../../log/shard-log.js";
import type { BatchInput } from "../batch/batch-run.js";
import type { ShardContext } from "../context.js";
import { batchInfoOf } from "../delivery/deliver.js";
import { needsUpgrade } from "../deploy/upgrade.js";
import { isPast } from "../shuffle/chunk-reader.js";
import type { Alignment } from "../time/alignment.js";
import type { NewsReader } from "../time/news-reader.js";
import { type WeighedNews, weighNews } from "../time/weigh-news.js";
import type { Admission } from "./admit.js";
import { admitNext } from "./admit-next.js";
import type { Demand, Met, Visit } from "./demand.js";
import { isBatchDue, nextTriggerMs, triggerSettingsOf } from "./trigger.js";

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
  | { readonly kind: "append"; readonly record: LogRecord }
  /** The state must first be brought in line with new code. */
  | { readonly kind: "upgrade" }
  | Offer;

/** A batch is due, and may take any of this. */
export interface Offer {
  readonly kind: "evaluate";
  readonly input: BatchInput;
  readonly admission: Admission;
  /** Whether nothing but news gave cause for it. */
  readonly isForNews: boolean;
}

/** Works out what should come next in the log. Nothing is written to it. */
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
  if (demand.setAside?.last && isPast(log.state, demand.setAside.last)) return { kind: "done" };
  if (needsUpgrade(context, log.state, demand.deployed)) return { kind: "upgrade" };

  const isTriggerDue =
    demand.isEndOfInput === true || services.clock.now() >= nextTriggerMs(settings, head);
  const acceptsLoss = demand.acceptsLoss === true || settings.onDataLoss === "continue";
  const admitted = await admitNext(context, drafter.alignment, log.state, demand, visit, {
    isTriggerDue,
    acceptsLoss,
  });
  if (admitted.kind === "catch up") return admitted;
  const { admission, waitsFor } = admitted;

  const { hubEnd } = demand;
  const { position } = admission.head;
  const drainedAtMs = hubEnd && position >= hubEnd.sequenceNumber ? hubEnd.askedAtMs : undefined;
  const hasMoved = position > head.position;
  const redriven = demand.redriven?.slice(visit.lettersSeen) ?? [];
  const isDue =
    demand.isEndOfInput ||
    demand.redriven !== undefined ||
    isBatchDue(settings, head, services.clock.now(), drainedAtMs);
  const hasCause =
    admission.isFull ||
    head.unfinished !== undefined ||
    redriven.length > 0 ||
    (hasMoved && (isTriggerDue || settings.log === "offsets")) ||
    (isDue && !visit.hasEvaluated);
  const wantsNews = hasCause || (isTriggerDue && !visit.hasActedOnNews);
  const hasEvents = position > head.evaluatedThrough;
  const news = wantsNews ? await newsFor(drafter, log, demand, hasEvents) : undefined;
  if (!hasCause && !news?.isDue) return withoutBatch(context, log, demand, waitsFor, admission);

  const next = { batchId: head.batchId + 1, batchTimeMs: services.clock.now(), position };
  const input: BatchInput = {
    batch: batchInfoOf(context, next, head.evaluatedThrough + 1),
    manifest: demand.deployed.manifest,
    planVersion: head.planVersion,
    events: waiting.length === 0 ? admission.events : [...waiting, ...admission.events],
    lost: admission.lost,
    acceptsLoss,
    drainedAtMs,
    news,
    redriven,
    setAside: demand.setAside,
    isEndOfInput: demand.isEndOfInput === true && position >= demand.through,
  };
  return { kind: "evaluate", input, admission, isForNews: !hasCause };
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
export function deliveredMark({ services }: ShardContext, last: Head): LogRecord {
  const head = { ...last, recordNumber: last.recordNumber + 1, writtenAtMs: services.clock.now() };
  return { kind: "received", head, token: services.random.token(), events: [] };
}
