import { hasCode } from "../../errors.js";
import { shardLabel } from "../../log/paths.js";
import { readTail, type Tail } from "../../log/tail.js";
import type { PartitionInfo } from "../../ports/hub.js";
import type { Turns } from "../../async/turns.js";
import type { Deployed } from "../deploy/deployment.js";
import type { Demand } from "../commit/demand.js";
import { resetUnfinished, type Shard } from "../commit/shard.js";
import { Forecast } from "../time/forecast.js";
import type { Moment } from "../time/lookout.js";
import type { News } from "../time/news.js";
import { newsDueAtMs } from "../time/news-reader.js";
import { isBatchDue, nextTriggerMs, triggerSettingsOf } from "../commit/trigger.js";

/** A tick starts no batch of a backlog after this long. The next tick carries on. */
export const WORK_FOR_MS = 20_000;
/** A log that was growing is not read again for this many ticks, as long as events keep coming. */
const BUSY_VISITS_TO_SKIP = 5;
const LOOK_ANYWAY_MS = 10 * 60_000;
/** A tick visits every shard, so it cannot keep them all in memory unless they are small. */
const KEEP_LOADED_BYTES = 4 * 1024 * 1024;
export const LARGE_BYTES = 16 * 1024 * 1024;

/**
 * A batch that is the log's last record has almost always been delivered. Making sure costs a
 * resend and a record, which a later batch would spare, so the tick first waits this long.
 */
const MARK_AFTER_MS = 2 * 60_000;

export interface VisitOutcome {
  /** Whether the shard took events. */
  readonly hasMoved: boolean;
  readonly isHeld: boolean;
}

export const NOTHING_DONE: VisitOutcome = { hasMoved: false, isHeld: false };

/** The tick's view of one shard: does the work that no invocation will do, and no other. */
export class ShardWatch {
  readonly #shard: Shard;
  readonly #largeShards: Turns;
  readonly #isStopped: () => Promise<boolean>;
  #isQueued = false;
  #tail: Tail | undefined;
  /** The hub's last event at the previous visit. */
  #hubEndBefore = -1;
  #visitsToSkip = 0;
  #lookedAtMs = -Infinity;
  #hasWarned = false;
  /** What a hold cut short. */
  #unmet: Demand | undefined;

  /** `largeShards` is shared by all watches, so that one large shard is in memory at a time. */
  constructor(shard: Shard, largeShards: Turns, isStopped: () => Promise<boolean>) {
    this.#shard = shard;
    this.#largeShards = largeShards;
    this.#isStopped = isStopped;
  }

  /** `began` is when the tick did. Every answer that the visit goes by was asked for since. */
  async visit(deployed: Deployed, began: Moment): Promise<VisitOutcome> {
    const shard = this.#shard;
    const { store, paths, address, plan, lookout } = shard.context;
    const { tickIntervalMs } = plan.settings;
    if (shard.isBusy || this.#isQueued) return NOTHING_DONE;
    const { info, askedAtMs } = await lookout.endAfter(address, began);
    const hubEndBefore = this.#hubEndBefore;
    this.#hubEndBefore = info.lastSequenceNumber;
    if (info.lastSequenceNumber === hubEndBefore) this.#visitsToSkip = 0;
    const newsFor = (tail: Tail): Promise<News | undefined> | undefined =>
      askedAtMs >= newsDueAtMs(shard.context, tail.head)
        ? this.#news(tail, deployed, began)
        : undefined;

    // With no new event and nothing due, only a command has cause to write, so storage is seldom asked.
    const before = this.#tail;
    const hasNewEvents = info.lastSequenceNumber > (before?.head.position ?? -Infinity);
    const isQuiet =
      before && !hasNewEvents && !(await this.#hasOwnWork(before, deployed, info, askedAtMs));
    const hasLooked = Math.abs(askedAtMs - this.#lookedAtMs) < LOOK_ANYWAY_MS;
    if (isQuiet && hasLooked && !(await newsFor(before))) return NOTHING_DONE;

    // Invocations do all due work themselves, and racing them would only waste theirs.
    if (this.#visitsToSkip-- > 0) return NOTHING_DONE;
    const isGrowing = (tail: Tail): boolean =>
      tail.head.recordNumber !== before?.head.recordNumber &&
      Math.abs(askedAtMs - tail.head.writtenAtMs) < tickIntervalMs;
    this.#lookedAtMs = askedAtMs;
    const known = newerOf(before, shard.tail);
    const isKnown = known !== undefined && isGrowing(known);
    const tail = (this.#tail = isKnown ? known : await readTail(store, paths, known));
    const { head } = tail;
    if (!isKnown) lookout.saw(address, tail);
    if (tail.lastKind === "retired") throw resetUnfinished(shardLabel(address));
    this.#visitsToSkip = isGrowing(tail) ? BUSY_VISITS_TO_SKIP : 0;
    if (isGrowing(tail)) return NOTHING_DONE;

    // Events that came only just now are about to be brought by the trigger.
    const isOverdue =
      hubEndBefore > head.position || askedAtMs - info.lastEnqueuedAtMs >= tickIntervalMs;
    const fetches = isOverdue && this.#isHubAhead(tail, deployed, info, askedAtMs);
    const news = await newsFor(tail);
    if (!fetches && !news && !(await this.#hasOwnWork(tail, deployed, info, askedAtMs)))
      return NOTHING_DONE;
    return this.#workInTurn({
      deployed,
      delivered: [],
      through: (await this.#endForTrigger()) ?? (fetches ? info.lastSequenceNumber : -1),
      hubEnd: { sequenceNumber: info.lastSequenceNumber, askedAtMs },
      news,
      readsFirst: true,
      marksDelivered: true,
      stopAtMs: askedAtMs + WORK_FOR_MS,
    });
  }

  /** Goes on with the last visit's work, if a hold cut that short. */
  async resume(): Promise<VisitOutcome> {
    return this.#unmet && !this.#shard.isBusy ? this.#workInTurn(this.#unmet) : NOTHING_DONE;
  }

  /** Does only what news makes due, however lately the shard wrote. Gives whether there was any. */
  async hearNews(deployed: Deployed, began: Moment): Promise<boolean> {
    const shard = this.#shard;
    const { store, paths } = shard.context;
    const tail = newerOf(this.#tail, shard.tail) ?? (this.#tail = await readTail(store, paths));
    const isWaiting = newsDueAtMs(shard.context, tail.head) !== Infinity;
    const news = isWaiting ? await this.#news(tail, deployed, began) : undefined;
    if (news) await shard.meet({ deployed, delivered: [], through: -1, news });
    return (shard.tail?.head.batchId ?? 0) > tail.head.batchId;
  }

  /** A shuffle shard gets one batch an interval, which should take what this tick has just sent. */
  async #endForTrigger(): Promise<number | undefined> {
    const { plan, stage, address, lookout } = this.#shard.context;
    const canFetch = stage.kind === "shuffle" && stage.fetchConsumerGroup !== undefined;
    if (!canFetch || plan.settings.triggerIntervalMs === 0) return undefined;
    return (await lookout.endAfter(address, lookout.now())).info.lastSequenceNumber;
  }

  /** The stage's news, if it may give the shard work. */
  async #news({ head }: Tail, deployed: Deployed, began: Moment): Promise<News | undefined> {
    const { context } = this.#shard;
    const nowMs = context.services.clock.now();
    if (nowMs < nextTriggerMs(triggerSettingsOf(context, deployed.manifest), head))
      return undefined;
    const news = await context.newsDesk.after(context, deployed, began).gathered;
    return nowMs >= head.dueAtMs || new Forecast(context, head, news).isDue ? news : undefined;
  }

  async #hasOwnWork(
    tail: Tail,
    deployed: Deployed,
    info: PartitionInfo,
    nowMs: number,
  ): Promise<boolean> {
    const { head, lastKind } = tail;
    const drainedAtMs = head.position >= info.lastSequenceNumber ? nowMs : undefined;
    return (
      lastKind === "retired" ||
      head.planVersion < deployed.planVersion ||
      isBatchDue(
        triggerSettingsOf(this.#shard.context, deployed.manifest),
        head,
        nowMs,
        drainedAtMs,
      ) ||
      // The stop command waits for every last batch to be marked.
      (lastKind === "batch" && (this.#shouldMakeSureOf(tail, nowMs) || (await this.#isStopped())))
    );
  }

  /** A batch that has failed here, or that a process before this one wrote, cannot wait. */
  #shouldMakeSureOf({ head }: Tail, nowMs: number): boolean {
    const shard = this.#shard;
    const isKnownHere = shard.tail?.head.recordNumber === head.recordNumber;
    if (isKnownHere ? shard.owesDelivery : head.writtenAtMs <= shard.context.startedAtMs)
      return true;
    return Math.abs(nowMs - head.writtenAtMs) >= MARK_AFTER_MS;
  }

  #isHubAhead({ head }: Tail, { manifest }: Deployed, info: PartitionInfo, nowMs: number): boolean {
    const settings = triggerSettingsOf(this.#shard.context, manifest);
    const backlog = info.lastSequenceNumber - head.position;
    const leavesInHub = settings.log === "offsets" && nowMs < nextTriggerMs(settings, head);
    return backlog >= (leavesInHub ? settings.maxBatchEvents : 1);
  }

  async #workInTurn(demand: Demand): Promise<VisitOutcome> {
    const { position, stateBytes } = (this.#tail as Tail).head;
    const work = async (): Promise<VisitOutcome> => {
      const isHeld = await this.#work(demand);
      this.#unmet = isHeld ? demand : undefined;
      return { isHeld, hasMoved: (this.#tail as Tail).head.position > position };
    };
    if (this.#shard.tail || stateBytes <= LARGE_BYTES) return work();
    this.#isQueued = true;
    return this.#largeShards.take(work).finally(() => (this.#isQueued = false));
  }

  /** Gives whether the shard is held. */
  async #work(demand: Demand): Promise<boolean> {
    const shard = this.#shard;
    const { plan, services, address } = shard.context;
    try {
      return (await shard.meet(demand)).kind === "held";
    } catch (error) {
      if (hasCode(error, "STOPPED")) return false;
      const needsGroup = plan.settings.log === "offsets" && plan.settings.triggerIntervalMs > 0;
      if (!hasCode(error, "NO_FETCH_GROUP") || needsGroup) throw error;
      // The trigger may just be slow, so this is no gap yet, and timers must still run.
      if (!this.#hasWarned) {
        const fields = { shard: shardLabel(address), error: error.message };
        services.logger.warn("Events are waiting in the hub, and cannot be fetched", fields);
      }
      this.#hasWarned = true;
      await shard.meet({ ...demand, through: -1 });
      return false;
    } finally {
      this.#tail = newerOf(this.#tail, shard.tail);
      const isHeavy = (shard.tail?.head.stateBytes ?? 0) > KEEP_LOADED_BYTES;
      if (isHeavy && !shard.isInvoked && !shard.isBusy) shard.unload();
    }
  }
}

function newerOf(a: Tail | undefined, b: Tail | undefined): Tail | undefined {
  return (b?.head.recordNumber ?? -1) > (a?.head.recordNumber ?? -1) ? b : a;
}
