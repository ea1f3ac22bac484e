import { readClaim } from "../log/claim.js";
import { type ShardAddress, shardName, ShardPaths } from "../log/paths.js";
import { readTail, type Tail } from "../log/tail.js";
import type { Plan, Stage } from "../pipeline/plan.js";
import { DESCRIBE_GAP_MS, type Hub, type PartitionInfo } from "../ports/hub.js";
import type { Services } from "../ports/services.js";
import { withTimeLimit } from "../async/time-limit.js";
import type { Activity } from "./activity.js";
import type { AlertBook, Stall } from "./alert-book.js";
import { type Failure, failureOf, renewalMs } from "./failure.js";
import { isClaimWorthReading, notMovingSinceMs, type Waiting } from "./motion.js";
import { DEATHS, isFailing, isStalled } from "./problems.js";
import { searchOf } from "./search.js";
import type { PartitionStatus } from "./status-types.js";
import { storeOf } from "./stored.js";

const READ_LIMIT_MS = 10_000;
/** An event known to be younger than this is not worth a read from the hub. */
const YOUNG_MS = 30_000;
const LAG_HOLDS_MS = 300_000;

export interface Surroundings {
  readonly activity: Activity;
  readonly book: AlertBook;
  readonly isStopped: boolean;
  /** Why the shard's activity could not be read, if it could not. */
  readonly readError: Failure | undefined;
}

export interface PartitionReading {
  readonly status: PartitionStatus;
  readonly stall: Stall | undefined;
}

type Motion = Pick<PartitionStatus, "notMovingSinceMs" | "search">;

const MOVING: Motion = { notMovingSinceMs: null, search: null };

/** Reads one shard's place in its log and its hub. It asks storage nothing about an idle one. */
export class PartitionReader {
  readonly #hub: Hub;
  #known: { readonly tail: Tail; readonly activity: Activity } | undefined;
  /** Until a reading has found no search. */
  #mayBeSearching = true;
  #next: { readonly position: number; readonly enqueuedAtMs: number | undefined } | undefined;

  constructor(
    private readonly plan: Plan,
    private readonly services: Services,
    private readonly stage: Stage,
    readonly address: ShardAddress,
    /** How many partitions the stage has. */
    private readonly width: number,
  ) {
    this.#hub = services.hub(stage.hub, stage.connection);
  }

  async read({ activity, book, isStopped, readError }: Surroundings): Promise<PartitionReading> {
    const { plan, address } = this;
    const { stage, partition, generation } = address;
    const failed = (error: unknown): undefined =>
      void (readError = failureOf(error, this.services.clock.now()));
    const info = await this.#describe().catch(failed);
    const tail = await this.#tail(info, activity).catch(failed);
    const head = tail?.head;
    const nextAtMs = info && tail && (await this.#nextEnqueuedAtMs(info, tail));
    const nowMs = this.services.clock.now();

    const backlog = info && head && Math.max(0, info.lastSequenceNumber - head.evaluatedThrough);
    const shard = shardName(address);
    let stall = book.stalls.find(
      (known) => known.shard === shard && known.generation === generation,
    );
    const { failure } = activity;
    const lastError = failure && {
      ...failure,
      isOver: this.#isOver(failure, tail, backlog, nowMs),
    };
    // Only a batch ends a hold in the log, so one whose batches now fail is no longer the cause.
    const held = (!isStopped && lastError?.isOver !== false && head?.time?.hold) || null;
    const isUnfinished = head?.unfinished !== undefined;
    if ((backlog === 0 && !isUnfinished) || isStopped || held) stall = undefined;
    else if (head && (backlog || isUnfinished) && stall?.through !== head.evaluatedThrough) {
      const sinceMs = Math.max(
        nextAtMs ?? head.writtenAtMs,
        head.batchTimeMs,
        book.seenStoppedAtMs,
      );
      stall = { shard, generation, through: head.evaluatedThrough, sinceMs };
    } else if (stall && head?.unfinished) {
      // Such batches get on with the work, though they may take no whole event.
      stall = { ...stall, sinceMs: Math.max(stall.sinceMs, head.batchTimeMs) };
    }

    // Only the watchdog notes a stop, so the pipeline may have been resumed up to a round later.
    const resumedByMs = book.seenStoppedAtMs + plan.settings.monitor.watchdogIntervalMs;
    // What the log has left over comes before the hub's next event, however new that is.
    const hasLoggedWork = head && (isUnfinished || head.position > head.evaluatedThrough);
    const oldestMs = (hasLoggedWork ? head.newestEnqueuedAtMs : nextAtMs) ?? Infinity;
    const sinceMs = stall && Math.max(Math.min(oldestMs, stall.sinceMs), resumedByMs);
    const motion =
      tail && !isStopped && (await this.#motion({ tail, sinceMs, nowMs }, book).catch(failed));

    const batches = activity.batches.filter((batch) => batch.generation === generation);
    const lagged = batches.findLast(({ lagMs }) => lagMs !== null);
    const lagHoldsMs = Math.max(LAG_HOLDS_MS, renewalMs(plan)) + plan.settings.triggerIntervalMs;
    const facts: Omit<PartitionStatus, "state"> = {
      stage,
      partition,
      position: head?.position ?? null,
      batchId: head?.batchId ?? null,
      lastBatchAtMs: head?.batchId ? head.batchTimeMs : null,
      backlog: backlog ?? null,
      waitMs:
        nextAtMs === undefined
          ? null
          : Math.max(0, nowMs - Math.min(nextAtMs, stall?.sinceMs ?? nowMs)),
      stalledSinceMs: stall?.sinceMs ?? null,
      ...(motion || MOVING),
      held,
      lagMs: lagged && nowMs - lagged.deliveredAtMs < lagHoldsMs ? lagged.lagMs : null,
      watermarkMs: batches.at(-1)?.watermarkMs ?? null,
      stateBytes: head?.stateBytes ?? null,
      totals: activity.totals,
      lastError,
      readError: readError ?? null,
    };
    return {
      status: { ...facts, state: isStopped ? "stopped" : stateOf(plan, facts, nowMs) },
      stall,
    };
  }

  async #motion(waiting: Waiting, book: AlertBook): Promise<Motion> {
    const { plan, services, stage, address } = this;
    // A search commits small batches as it narrows, and must not seem to end with each.
    const mayBeSearching =
      this.#mayBeSearching || book.active.some(({ cause }) => cause === DEATHS);
    this.#mayBeSearching = false;
    if (!isClaimWorthReading(plan, waiting, mayBeSearching)) return MOVING;
    const store = storeOf(plan, services);
    const { claim } = await this.#ask(() => readClaim(store, new ShardPaths(address)));
    const search = searchOf({ stage, shard: address, tail: waiting.tail, claim }, waiting.nowMs);
    this.#mayBeSearching = search !== null;
    return { notMovingSinceMs: notMovingSinceMs(plan, waiting, claim), search };
  }

  /** The instance that stored a failure may be gone, and the one that got past it may not know. */
  #isOver(
    failure: Failure,
    tail: Tail | undefined,
    backlog: number | undefined,
    nowMs: number,
  ): boolean {
    if (failure.isOver || tail === undefined) return failure.isOver;
    const hasWorkLeft = backlog !== 0 || tail.lastKind === "batch";
    const isForgotten = nowMs - failure.lastAtMs > renewalMs(this.plan);
    return tail.head.writtenAtMs > failure.lastAtMs || (isForgotten && !hasWorkLeft);
  }

  async #tail(info: PartitionInfo | undefined, activity: Activity): Promise<Tail> {
    const known = this.#known;
    if (known?.activity === activity && known.tail.lastKind !== "batch") {
      const { evaluatedThrough, unfinished } = known.tail.head;
      const isDrained = info?.lastSequenceNumber === evaluatedThrough && !unfinished;
      if (isDrained && activity.failure?.isOver !== false) return known.tail;
    }
    const store = storeOf(this.plan, this.services);
    const tail = await this.#ask(() => readTail(store, new ShardPaths(this.address), known?.tail));
    this.#known = { tail, activity };
    return tail;
  }

  /** When the first event that is only in the hub was enqueued, or else a later time. */
  async #nextEnqueuedAtMs(info: PartitionInfo, { head }: Tail): Promise<number | undefined> {
    const { position } = head;
    if (info.lastSequenceNumber <= position) return undefined;
    const consumerGroup = this.stage.fetchConsumerGroup;
    // A shard that began on a backlog starts with the time of that backlog's last event.
    const earliestMs = position > head.mayExpireThrough ? head.newestEnqueuedAtMs : 0;
    const isYoung = this.services.clock.now() - earliestMs < YOUNG_MS;
    const isRetained = info.firstSequenceNumber <= info.lastSequenceNumber;
    if (consumerGroup === undefined || isYoung || !isRetained) return info.lastEnqueuedAtMs;
    if (this.#next?.position !== position || this.#next.enqueuedAtMs === undefined) {
      const range = {
        consumerGroup,
        partition: this.address.partition,
        from: { sequenceNumber: position + 1 },
        throughSequenceNumber: info.lastSequenceNumber,
        maxEvents: 1,
        maxBytes: 1,
      };
      // The group may be missing or full. The engine reports that, if it comes to matter.
      const [event] = await this.#ask(() => this.#hub.read(range)).catch(() => []);
      this.#next = { position, enqueuedAtMs: event?.enqueuedAtMs };
    }
    return this.#next.enqueuedAtMs ?? info.lastEnqueuedAtMs;
  }

  /** The call may wait its turn behind one for every other partition, and one for the hub. */
  #describe(): Promise<PartitionInfo> {
    const limitMs = READ_LIMIT_MS + this.width * DESCRIBE_GAP_MS;
    return this.#ask(() => this.#hub.describePartition(this.address.partition), limitMs);
  }

  #ask<T>(work: () => Promise<T>, limitMs = READ_LIMIT_MS): Promise<T> {
    return withTimeLimit(this.services.clock, limitMs, "reading the status", work);
  }
}

function stateOf(
  plan: Plan,
  facts: Omit<PartitionStatus, "state">,
  nowMs: number,
): PartitionStatus["state"] {
  const { lastError, readError, stalledSinceMs } = facts;
  if (isFailing(plan, lastError) || readError?.needsRepair) return "failing";
  if (readError) return "unknown";
  if (isStalled(plan, stalledSinceMs, nowMs)) return "stalled";
  if (lastError?.isOver === false) return "retrying";
  if (facts.notMovingSinceMs !== null) return "stalled";
  if (facts.search) return "retrying";
  return facts.held ? "held" : "ok";
}
