import { hasCode } from "../errors.js";
import { shardLabel } from "../log/paths.js";
import { readTail, type Tail } from "../log/tail.js";
import type { PartitionInfo } from "../ports/hub.js";
import type { Turns } from "../values/turns.js";
import type { Deployed } from "./deployment.js";
import { type Demand, isBatchDue, nextTriggerMs } from "./next-record.js";
import { resetUnfinished, type Shard } from "./shard.js";

/** A tick starts no batch of a backlog after this long. The next tick carries on. */
const WORK_FOR_MS = 20_000;
/** A log that was growing is not read again for this many ticks, as long as events keep coming. */
const BUSY_VISITS_TO_SKIP = 5;
const LOOK_ANYWAY_MS = 10 * 60_000;
/** A tick visits every shard, so it cannot keep them all in memory unless they are small. */
const KEEP_LOADED_BYTES = 4 * 1024 * 1024;
const LARGE_BYTES = 16 * 1024 * 1024;

/** The tick's view of one shard: does the work that no invocation will do, and no other. */
export class ShardWatch {
  readonly #shard: Shard;
  readonly #largeShards: Turns;
  #isQueued = false;
  #tail: Tail | undefined;
  /** The hub's last event at the previous visit. */
  #hubEndBefore = -1;
  #visitsToSkip = 0;
  #lookedAtMs = -Infinity;
  #hasWarned = false;

  /** `largeShards` is shared by all watches, so that one large shard is in memory at a time. */
  constructor(shard: Shard, largeShards: Turns) {
    this.#shard = shard;
    this.#largeShards = largeShards;
  }

  async visit(deployed: Deployed): Promise<void> {
    const shard = this.#shard;
    const { hub, store, paths, address, plan, services } = shard.context;
    const { tickIntervalMs } = plan.settings;
    if (shard.isBusy || this.#isQueued) return;
    const askedAtMs = services.clock.now();
    const info = await hub.describePartition(address.partition);
    const hubEndBefore = this.#hubEndBefore;
    this.#hubEndBefore = info.lastSequenceNumber;
    if (info.lastSequenceNumber === hubEndBefore) this.#visitsToSkip = 0;

    // With no new event and nothing due, only a command has cause to write, so storage is seldom asked.
    const before = this.#tail;
    const hasNewEvents = info.lastSequenceNumber > (before?.head.position ?? -Infinity);
    const isQuiet = before && !hasNewEvents && !this.#hasOwnWork(before, deployed, info, askedAtMs);
    if (isQuiet && Math.abs(askedAtMs - this.#lookedAtMs) < LOOK_ANYWAY_MS) return;

    // Invocations do all due work themselves, and racing them would only waste theirs.
    if (this.#visitsToSkip-- > 0) return;
    const isGrowing = (tail: Tail): boolean =>
      tail.head.recordNumber !== before?.head.recordNumber &&
      Math.abs(askedAtMs - tail.head.writtenAtMs) < tickIntervalMs;
    this.#lookedAtMs = askedAtMs;
    const known = newerOf(before, shard.tail);
    const tail = known && isGrowing(known) ? known : await readTail(store, paths, known);
    const { head } = (this.#tail = tail);
    if (tail.lastKind === "retired") throw resetUnfinished(shardLabel(address));
    this.#visitsToSkip = isGrowing(tail) ? BUSY_VISITS_TO_SKIP : 0;
    if (isGrowing(tail)) return;

    // Events that came only just now are about to be brought by the trigger.
    const isOverdue =
      hubEndBefore > head.position || askedAtMs - info.lastEnqueuedAtMs >= tickIntervalMs;
    const fetches = isOverdue && this.#isHubAhead(tail, info, askedAtMs);
    if (!fetches && !this.#hasOwnWork(tail, deployed, info, askedAtMs)) return;
    const demand = {
      deployed,
      delivered: [],
      through: fetches ? info.lastSequenceNumber : -1,
      hubEnd: { sequenceNumber: info.lastSequenceNumber, askedAtMs },
      readsFirst: true,
      marksDelivered: true,
      stopAtMs: askedAtMs + WORK_FOR_MS,
    };
    if (shard.tail || head.stateBytes <= LARGE_BYTES) return this.#work(demand);
    this.#isQueued = true;
    await this.#largeShards.take(() => this.#work(demand)).finally(() => (this.#isQueued = false));
  }

  #hasOwnWork(
    { head, lastKind }: Tail,
    deployed: Deployed,
    info: PartitionInfo,
    nowMs: number,
  ): boolean {
    const drainedAtMs = head.position >= info.lastSequenceNumber ? nowMs : undefined;
    return (
      lastKind === "batch" ||
      lastKind === "retired" ||
      head.planVersion < deployed.planVersion ||
      isBatchDue(this.#shard.context.plan.settings, head, nowMs, drainedAtMs)
    );
  }

  #isHubAhead({ head }: Tail, info: PartitionInfo, nowMs: number): boolean {
    const { settings } = this.#shard.context.plan;
    const backlog = info.lastSequenceNumber - head.position;
    const leavesInHub = settings.log === "offsets" && nowMs < nextTriggerMs(settings, head);
    return backlog >= (leavesInHub ? settings.maxBatchEvents : 1);
  }

  async #work(demand: Demand): Promise<void> {
    const shard = this.#shard;
    const { plan, services, address } = shard.context;
    try {
      await shard.meet(demand);
    } catch (error) {
      if (hasCode(error, "STOPPED")) return;
      const needsGroup = plan.settings.log === "offsets" && plan.settings.triggerIntervalMs > 0;
      if (!hasCode(error, "NO_FETCH_GROUP") || needsGroup) throw error;
      // The trigger may just be slow, so this is no gap yet, and timers must still run.
      if (!this.#hasWarned) {
        const fields = { shard: shardLabel(address), error: error.message };
        services.logger.warn("Events are waiting in the hub, and cannot be fetched", fields);
      }
      this.#hasWarned = true;
      await shard.meet({ ...demand, through: -1 });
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
