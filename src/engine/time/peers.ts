import type { Manifest } from "../../log/manifest.js";
import { type ShardAddress, shardName } from "../../log/paths.js";
import type { SourceProgress } from "../../log/shard-time.js";
import { idleTimeoutOf, timePathsOf } from "../../pipeline/time-paths.js";
import { waitAtMost } from "../../async/time-limit.js";
import { addressesOf, type ShardContext, stageNamed } from "../context.js";
import type { Moment } from "./lookout.js";
import { FRESH_LOG_MS, looksSilent } from "./silence-claims.js";
import { freshWakeOf } from "./source-progress.js";

/**
 * A source has a backlog if its hub holds more unread events than these two together. One that
 * keeps up has about one batch waiting at any time.
 */
const BACKLOG_BATCHES = 2;
const BACKLOG_EVENTS = 100;
/** A peer whose position has not moved in this long, despite a backlog, counts as stuck. */
const PATIENCE_MS = 60_000;

/**
 * Why a peer's event time lags. "catching up": it is working through a backlog. "idle": it is
 * silent, and receivers no longer wait for it. "behind": any other cause, such as being stuck or
 * having no later events.
 */
export type Standing = "catching up" | "idle" | "behind";

export interface Search {
  readonly manifest: Manifest;
  /** Null for a shard that is no source, and so has no peers. */
  readonly own: SourceProgress | null;
  /** Only a peer that has not reached this event time is wanted. */
  readonly beforeMs: number;
  readonly standings: readonly Standing[];
  /** A hub's answer from before this is too old, however recent it is by the clock. */
  readonly askedSince?: Moment;
}

/** One source shard's view of the others that feed the same steps. */
export class Peers {
  /** By shard: when it was first seen with a backlog at its present position. */
  readonly #backlogs = new Map<string, { readonly position: number; readonly sinceMs: number }>();

  constructor(private readonly context: ShardContext) {}

  /**
   * The peer furthest behind that matches the search. It spends at most `waitMs` on fresh readings,
   * and then goes by what it has.
   */
  async find(search: Search, waitMs: number): Promise<ShardAddress | undefined> {
    const { manifest, own, beforeMs, standings } = search;
    const suspects = own ? this.#before(manifest, beforeMs) : [];
    if (!own || suspects.length === 0) return undefined;
    const fits = (peer: ShardAddress): boolean =>
      this.#timeOf(peer) < beforeMs && standings.includes(this.#standingOf(peer, own));
    const learn = async (): Promise<void> => {
      // A held shard repeats this search often, and one peer that still matches is enough. So check
      // the likeliest before reading them all.
      const likeliest = suspects.find(fits);
      if (likeliest) await this.#refresh(likeliest, search);
      if (likeliest && fits(likeliest)) return;
      await Promise.all(suspects.map((peer) => this.#refresh(peer, search)));
    };
    await waitAtMost(this.context.services.clock, waitMs, learn());
    return suspects.find(fits);
  }

  /** Those not known to have reached this event time, the furthest behind first. */
  #before(manifest: Manifest, timeMs: number): ShardAddress[] {
    const { plan, stage, address } = this.context;
    return timePathsOf(plan)
      .peersOf(stage)
      .flatMap((peer) => addressesOf(plan, manifest, peer))
      .filter((peer) => shardName(peer) !== shardName(address) && this.#timeOf(peer) < timeMs)
      .sort((a, b) => this.#timeOf(a) - this.#timeOf(b) || 0);
  }

  #timeOf(peer: ShardAddress): number {
    return this.context.lookout.seen(peer)?.tail.head.time?.source?.latestMs ?? -Infinity;
  }

  /** Reads the peer's log and asks its hub, unless that is needless. It never rejects. */
  async #refresh(peer: ShardAddress, search: Search): Promise<void> {
    const { beforeMs, askedSince = 0 } = search;
    const { lookout, plan } = this.context;
    // With no unread events and no rows to emit, the peer has written nothing since we looked.
    const wasDrained = this.#unreadOf(peer) === 0 && this.#hasClaims(peer);
    if (!wasDrained) await lookout.look(peer, FRESH_LOG_MS);
    if (this.#timeOf(peer) >= beforeMs || this.#hasBacklog(peer)) return;
    const end = lookout.lastEnd(peer);
    const isFresh =
      end !== undefined &&
      end.asked >= askedSince &&
      lookout.isYounger(end.askedAtMs, plan.settings.tickIntervalMs);
    if (isFresh && (this.#unreadOf(peer) ?? -1) >= 0) return;
    await lookout.endAfter(peer, lookout.now()).catch(() => undefined);
    if (wasDrained && this.#unreadOf(peer) !== 0) await lookout.look(peer, FRESH_LOG_MS);
  }

  #standingOf(peer: ShardAddress, own: SourceProgress): Standing {
    const { lookout, plan } = this.context;
    if (this.#hasBacklog(peer)) return this.#isStuck(peer) ? "behind" : "catching up";
    const end = lookout.lastEnd(peer);
    if (!end || !looksSilent(this.context, peer)) return "behind";
    // Receivers still wait for a silent peer if we have only just woken, or if it has rows to emit.
    const wake = freshWakeOf(own, idleTimeoutOf([stageNamed(plan, peer.stage)]), end.askedAtMs);
    return wake || !this.#hasClaims(peer) ? "behind" : "idle";
  }

  #hasClaims(peer: ShardAddress): boolean {
    const marks = this.context.lookout.seen(peer)?.tail.head.time?.marks;
    return marks?.every(({ claim }) => claim !== null) ?? false;
  }

  /**
   * How many of its hub's events the peer has yet to log. Negative if the hub's answer is older
   * than our reading of the log.
   */
  #unreadOf(peer: ShardAddress): number | undefined {
    const { lookout } = this.context;
    const [end, seen] = [lookout.lastEnd(peer), lookout.seen(peer)];
    return end && seen && end.info.lastSequenceNumber - seen.tail.head.position;
  }

  #hasBacklog(peer: ShardAddress): boolean {
    const batchEvents = this.context.lookout.seen(peer)?.tail.head.time?.source?.batchEvents ?? 0;
    return (this.#unreadOf(peer) ?? 0) > BACKLOG_BATCHES * batchEvents + BACKLOG_EVENTS;
  }

  #isStuck(peer: ShardAddress): boolean {
    const { lookout, services } = this.context;
    const position = lookout.seen(peer)?.tail.head.position ?? -1;
    let backlog = this.#backlogs.get(shardName(peer));
    if (backlog?.position !== position) {
      this.#backlogs.set(shardName(peer), (backlog = { position, sinceMs: services.clock.now() }));
    }
    return !lookout.isYounger(backlog.sinceMs, PATIENCE_MS);
  }
}
