import type { Head } from "../../log/records.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import { waitAtMost } from "../../async/time-limit.js";
import type { ShardContext } from "../context.js";
import type { Deployed } from "../deploy/deployment.js";
import { nextTriggerMs } from "../commit/trigger.js";
import type { Moment } from "./lookout.js";
import type { News } from "./news.js";

/**
 * A batch waits this long for news that is not urgent. If it takes longer, a later batch uses it.
 */
const BRIEF_WAIT_MS = 250;
const URGENT_WAIT_MS = 30_000;
const MIN_ROUND_GAP_MS = 1000;
/** When no row is due, news only lets steps free old state. That upkeep is done this often. */
const UPKEEP_MS = 60_000;
/** It is also done once the state has grown by this much, and by an eighth. */
const UPKEEP_BYTES = 1024 * 1024;

/**
 * Why a shard wants news. "urgent": the batch waits for fresh news. "upkeep": to free state. "due
 * work": a window or timer may be due.
 */
type Need = "urgent" | "upkeep" | "due work";

export interface TakenNews {
  readonly news: News;
  /** Whether to apply the news even if it makes nothing due. */
  readonly isForUpkeep: boolean;
}

/** From when news could give a shard work. Infinity if it waits for no watermark. */
export function newsDueAtMs({ plan, stage }: ShardContext, head: Head): number {
  const paths = timePathsOf(plan);
  if (paths.incoming(stage).length === 0) return Infinity;
  const beforeAnyBatch = paths.outgoing(stage).length > 0 ? -Infinity : Infinity;
  // A clock timer's row takes the watermark as its event time, so news is due with the timer too.
  return Math.min(head.time?.receiver?.newsDueAtMs ?? beforeAnyBatch, head.dueAtMs);
}

/** Decides when one busy shard takes news: about once a tick at most, unless its state swells. */
export class NewsReader {
  #takenAtMs = -Infinity;
  /**
   * Shared news must be newer than this. Older news could close a window that has only just opened.
   */
  #wantedSince: Moment | undefined;
  /** The least that the state has been since news was last taken. */
  #lowBytes = 0;
  #isInsisting = false;
  #lastNeed: Need | undefined;

  constructor(private readonly context: ShardContext) {}

  /**
   * Makes the next batch wait for fresh news. Returns false if that cannot help: the last batch had
   * fresh news already, or the shard waits for no watermark.
   */
  insist(): boolean {
    const { plan, stage } = this.context;
    this.#isInsisting = true;
    return this.#lastNeed !== "urgent" && timePathsOf(plan).incoming(stage).length > 0;
  }

  /** `given` is news that the caller has already. */
  async take(
    deployed: Deployed,
    head: Head,
    hasEvents: boolean,
    given?: News,
  ): Promise<TakenNews | undefined> {
    const { plan, stage, lookout, services } = this.context;
    if (timePathsOf(plan).incoming(stage).length === 0) return undefined;
    this.#lowBytes = Math.min(this.#lowBytes, head.stateBytes);
    const need = (this.#lastNeed = this.#needOf(head, hasEvents, given !== undefined));
    if (need === undefined) return (this.#wantedSince = undefined);
    const news =
      need === "urgent"
        ? await this.#fresh(deployed, URGENT_WAIT_MS)
        : (given ?? (await this.#shared(deployed)));
    if (news === undefined && need !== "urgent") return undefined;
    this.#takenAtMs = services.clock.now();
    this.#wantedSince = lookout.now();
    this.#lowBytes = head.stateBytes;
    this.#isInsisting = false;
    return news && { news, isForUpkeep: need !== "due work" };
  }

  #needOf(head: Head, hasEvents: boolean, isGiven: boolean): Need | undefined {
    const { plan, lookout, services } = this.context;
    const { settings } = plan;
    const nowMs = services.clock.now();
    if (this.#isInsisting) return "urgent";
    if (hasEvents) {
      const stepBytes = Math.min(UPKEEP_BYTES, settings.maxStateBytes / 16);
      if (head.stateBytes - this.#lowBytes >= Math.max(stepBytes, this.#lowBytes / 8))
        return "urgent";
      // Under a trigger interval, a batch that went without news would cost a whole interval.
      const isTriggered = settings.triggerIntervalMs > 0 && nowMs >= nextTriggerMs(settings, head);
      if (isTriggered) return isGiven ? "upkeep" : "urgent";
      if (!lookout.isYounger(this.#takenAtMs, UPKEEP_MS)) return "upkeep";
    }
    return isGiven || nowMs >= newsDueAtMs(this.context, head) ? "due work" : undefined;
  }

  async #shared(deployed: Deployed): Promise<News | undefined> {
    const { plan, lookout, newsDesk } = this.context;
    const { tickIntervalMs } = plan.settings;
    this.#wantedSince ??= lookout.now();
    const latest = newsDesk.latest(this.context, deployed);
    if (latest && lookout.isYounger(latest.startedAtMs, URGENT_WAIT_MS)) {
      const { ended } = latest;
      if (ended === undefined) return undefined;
      const isNew = latest.notBefore >= this.#wantedSince;
      if (isNew && lookout.isYounger(ended.atMs, tickIntervalMs)) return ended.news;
      if (lookout.isYounger(latest.startedAtMs, MIN_ROUND_GAP_MS)) return undefined;
    }
    if (lookout.isYounger(this.#takenAtMs, tickIntervalMs)) return undefined;
    return this.#fresh(deployed, BRIEF_WAIT_MS);
  }

  #fresh(deployed: Deployed, waitMs: number): Promise<News | undefined> {
    const { lookout, newsDesk, services } = this.context;
    const latest = newsDesk.latest(this.context, deployed);
    const hasJustBegun = !latest?.ended && lookout.isYounger(latest?.startedAtMs, MIN_ROUND_GAP_MS);
    const { gathered } =
      (hasJustBegun && latest) || newsDesk.after(this.context, deployed, lookout.now());
    return waitAtMost(services.clock, waitMs, gathered);
  }
}
