import { hasCode } from "../../errors.js";
import { shardLabel } from "../../log/paths.js";
import { readTail, type Tail } from "../../log/tail.js";
import type { PartitionInfo } from "../../ports/hub.js";
import type { Turns } from "../../async/turns.js";
import { type Deployed, staleCode } from "../deploy/deployment.js";
import { workedAtMs } from "../claims/rivals.js";
import type { Demand } from "../commit/demand.js";
import { resetUnfinished, type Shard } from "../commit/shard.js";
import { Forecast } from "../time/forecast.js";
import type { Moment } from "../time/lookout.js";
import type { News } from "../time/news.js";
import { newsDueAtMs } from "../time/news-reader.js";
import { isBatchDue, nextTriggerMs, triggerSettingsOf } from "../commit/trigger.js";
import { LastBatch } from "./last-batch.js";

/** A tick starts no batch of a backlog after this long. The next tick carries on. */
export const WORK_FOR_MS = 20_000;
/** A log that was growing is not read again for this many ticks, as long as events keep coming. */
const BUSY_VISITS_TO_SKIP = 5;
const LOOK_ANYWAY_MS = 10 * 60_000;
/** A tick visits every shard, so it cannot keep them all in memory unless they are small. */
const KEEP_LOADED_BYTES = 4 * 1024 * 1024;
export const LARGE_BYTES = 16 * 1024 * 1024;

export interface VisitOutcome {
  /** Whether the shard took events. */
  readonly hasMoved: boolean;
  readonly isHeld: boolean;
}

export const NOTHING_DONE: VisitOutcome = { hasMoved: false, isHeld: false };

/** What one visit goes by. */
interface Round {
  readonly deployed: Deployed;
  readonly began: Moment;
  readonly info: PartitionInfo;
  readonly askedAtMs: number;
  /** The hub's last event at the visit before. */
  readonly hubEndBefore: number;
}

/** The tick's view of one shard: does the work that no invocation will do, and no other. */
export class ShardWatch {
  readonly #shard: Shard;
  readonly #largeShards: Turns;
  readonly #lastBatch: LastBatch;
  #isQueued = false;
  #tail: Tail | undefined;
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
    this.#lastBatch = new LastBatch(shard, isStopped);
  }

  /** `began` is when the tick did. Every answer that the visit goes by was asked for since. */
  async visit(deployed: Deployed, began: Moment): Promise<VisitOutcome> {
    if (this.#shard.isBusy || this.#isQueued) return NOTHING_DONE;
    const round = await this.#askHub(deployed, began);
    if (await this.#staysQuiet(round)) return NOTHING_DONE;
    const tail = await this.#tailUnlessGrowing(round);
    if (tail === undefined || this.#awaitsInvocation(tail, round)) return NOTHING_DONE;

    const { info, askedAtMs } = round;
    const fetches = this.#isOverdue(tail, round) && this.#isHubAhead(tail, round);
    const news = await this.#newsIfDue(tail, round);
    if (fetches || news || this.#isBatchDue(tail, round)) {
      const lastSequenceNumber = fetches ? undefined : info.lastSequenceNumber;
      const looked = { batchId: tail.head.batchId, lastSequenceNumber };
      return this.#workInTurn({
        deployed,
        delivered: [],
        through: (await this.#endForTrigger()) ?? (fetches ? info.lastSequenceNumber : -1),
        hubEnd: { sequenceNumber: info.lastSequenceNumber, askedAtMs },
        news,
        looked: this.#shard.context.claims === "heeded" ? looked : undefined,
        readsFirst: true,
        marksDelivered: true,
        stopAtMs: askedAtMs + WORK_FOR_MS,
      });
    }
    if (await this.#lastBatch.isInDoubt(tail, askedAtMs))
      await this.#finishDelivery(tail, deployed);
    return NOTHING_DONE;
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

  async #askHub(deployed: Deployed, began: Moment): Promise<Round> {
    const { lookout, address } = this.#shard.context;
    const { info, askedAtMs } = await lookout.endAfter(address, began);
    const hubEndBefore = this.#hubEndBefore;
    this.#hubEndBefore = info.lastSequenceNumber;
    if (info.lastSequenceNumber === hubEndBefore) this.#visitsToSkip = 0;
    return { deployed, began, info, askedAtMs, hubEndBefore };
  }

  /** With no new event and nothing due, only a command has cause to write, so storage is seldom asked. */
  async #staysQuiet(round: Round): Promise<boolean> {
    const tail = this.#tail;
    const { info, askedAtMs } = round;
    if (tail === undefined || info.lastSequenceNumber > tail.head.position) return false;
    if (Math.abs(askedAtMs - this.#lookedAtMs) >= LOOK_ANYWAY_MS || this.#isBatchDue(tail, round))
      return false;
    return (
      !(await this.#lastBatch.isInDoubt(tail, askedAtMs)) && !(await this.#newsIfDue(tail, round))
    );
  }

  /** Invocations do all due work themselves, and racing them would only waste theirs. */
  async #tailUnlessGrowing({ askedAtMs }: Round): Promise<Tail | undefined> {
    if (this.#visitsToSkip-- > 0) return undefined;
    const { store, paths, address, plan, lookout } = this.#shard.context;
    const before = this.#tail;
    const isGrowing = (tail: Tail): boolean =>
      tail.head.recordNumber !== before?.head.recordNumber &&
      Math.abs(askedAtMs - workedAtMs(tail)) < plan.settings.tickIntervalMs;
    this.#lookedAtMs = askedAtMs;
    const known = newerOf(before, this.#shard.tail);
    const isKnown = known !== undefined && isGrowing(known);
    const tail = (this.#tail = isKnown ? known : await readTail(store, paths, known));
    if (!isKnown) lookout.saw(address, tail);
    if (tail.lastKind === "retired") throw resetUnfinished(shardLabel(address));
    this.#visitsToSkip = isGrowing(tail) ? BUSY_VISITS_TO_SKIP : 0;
    return isGrowing(tail) ? undefined : tail;
  }

  /** Events that came only just now are about to be brought by the trigger. */
  #isOverdue({ head }: Tail, { hubEndBefore, info, askedAtMs }: Round): boolean {
    const { tickIntervalMs } = this.#shard.context.plan.settings;
    return hubEndBefore > head.position || askedAtMs - info.lastEnqueuedAtMs >= tickIntervalMs;
  }

  /** Whether an invocation is on its way to some instance, and will do all that is due. */
  #awaitsInvocation(tail: Tail, round: Round): boolean {
    const isExpected = this.#isHubAhead(tail, round) && !this.#isOverdue(tail, round);
    return isExpected && this.#shard.context.claims === "heeded";
  }

  async #finishDelivery(tail: Tail, deployed: Deployed): Promise<void> {
    const shard = this.#shard;
    if (tail.head.planVersion > deployed.planVersion)
      throw staleCode(shardLabel(shard.context.address));
    // A loaded shard may know that the batch is delivered, and then only marks it.
    if (shard.tail)
      await this.#work({
        deployed,
        delivered: [],
        through: -1,
        readsFirst: true,
        marksDelivered: true,
      });
    else await shard.finishDelivery(tail);
  }

  /** A shuffle shard gets one batch an interval, which should take what this tick has just sent. */
  async #endForTrigger(): Promise<number | undefined> {
    const { plan, stage, address, lookout } = this.#shard.context;
    const canFetch = stage.kind === "shuffle" && stage.fetchConsumerGroup !== undefined;
    if (!canFetch || plan.settings.triggerIntervalMs === 0) return undefined;
    return (await lookout.endAfter(address, lookout.now())).info.lastSequenceNumber;
  }

  #newsIfDue(
    tail: Tail,
    { deployed, began, askedAtMs }: Round,
  ): Promise<News | undefined> | undefined {
    const isDue = askedAtMs >= newsDueAtMs(this.#shard.context, tail.head);
    return isDue ? this.#news(tail, deployed, began) : undefined;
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

  #isBatchDue({ head, lastKind }: Tail, { deployed, info, askedAtMs }: Round): boolean {
    const settings = triggerSettingsOf(this.#shard.context, deployed.manifest);
    const drainedAtMs = head.position >= info.lastSequenceNumber ? askedAtMs : undefined;
    return (
      lastKind === "retired" ||
      head.planVersion < deployed.planVersion ||
      isBatchDue(settings, head, askedAtMs, drainedAtMs)
    );
  }

  #isHubAhead({ head }: Tail, { deployed, info, askedAtMs }: Round): boolean {
    const settings = triggerSettingsOf(this.#shard.context, deployed.manifest);
    const backlog = info.lastSequenceNumber - head.position;
    const leavesInHub = settings.log === "offsets" && askedAtMs < nextTriggerMs(settings, head);
    return backlog >= (leavesInHub ? settings.maxBatchEvents : 1);
  }

  async #workInTurn(demand: Demand): Promise<VisitOutcome> {
    const { position, stateBytes } = (this.#tail as Tail).head;
    const work = async (): Promise<VisitOutcome> => {
      const isHeld = await this.#work(demand);
      this.#unmet = isHeld ? { ...demand, looked: undefined } : undefined;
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
