import type { Manifest } from "../../log/manifest.js";
import { type ShardAddress, shardName } from "../../log/paths.js";
import type { SourceProgress } from "../../log/shard-time.js";
import { idleTimeoutOf, timePathsOf } from "../../pipeline/time-paths.js";
import { waitAtMost } from "../../async/time-limit.js";
import { addressesOf, type ShardContext, stageNamed } from "../context.js";
import { FRESH_LOG_MS, looksSilent } from "./claims.js";
import { freshWakeOf } from "./source-progress.js";

/** A source that keeps up has about one batch waiting in its hub at any time. */
const BACKLOG_BATCHES = 2;
const BACKLOG_EVENTS = 100;
/** One that gets through none of its backlog in this long is stuck, and not catching up. */
const PATIENCE_MS = 60_000;

/** Why a source is behind: it has a backlog, it is idle, or it has no later events to give. */
export type Standing = "catching up" | "idle" | "behind";

export interface Search {
  readonly manifest: Manifest;
  /** Null for a shard that is no source, and so has no peers. */
  readonly own: SourceProgress | null;
  /** The peer has not reached this event time. */
  readonly beforeMs: number;
  readonly standings: readonly Standing[];
}

/** One source shard's view of the others that feed the same steps. */
export class Peers {
  /** By shard: when it was first seen with a backlog at its present position. */
  readonly #backlogs = new Map<string, { readonly position: number; readonly sinceMs: number }>();

  constructor(private readonly context: ShardContext) {}

  /** The peer furthest behind that fits. After `waitMs` it goes by what it has learnt so far. */
  async find(search: Search, waitMs: number): Promise<ShardAddress | undefined> {
    const { manifest, own, beforeMs, standings } = search;
    const suspects = own ? this.#before(manifest, beforeMs) : [];
    if (!own || suspects.length === 0) return undefined;
    const fits = (peer: ShardAddress): boolean =>
      this.#timeOf(peer) < beforeMs && standings.includes(this.#standingOf(peer, own));
    const learn = async (): Promise<void> => {
      // A shard that waits asks again and again, and then one peer settles it.
      const likeliest = suspects.find(fits);
      if (likeliest) await this.#refresh(likeliest, beforeMs);
      if (likeliest && fits(likeliest)) return;
      await Promise.all(suspects.map((peer) => this.#refresh(peer, beforeMs)));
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
  async #refresh(peer: ShardAddress, timeMs: number): Promise<void> {
    const { lookout, plan } = this.context;
    // A log with nothing to read or emit has no cause to change.
    const wasDrained = this.#unreadOf(peer) === 0 && this.#hasClaims(peer);
    if (!wasDrained) await lookout.look(peer, FRESH_LOG_MS);
    if (this.#timeOf(peer) >= timeMs || this.#hasBacklog(peer)) return;
    const isFresh = lookout.isYounger(
      lookout.lastEnd(peer)?.askedAtMs,
      plan.settings.tickIntervalMs,
    );
    if (isFresh && (this.#unreadOf(peer) ?? -1) >= 0) return;
    await lookout.endAfter(peer, lookout.now()).catch(() => undefined);
    if (wasDrained && this.#unreadOf(peer) !== 0) await lookout.look(peer, FRESH_LOG_MS);
  }

  #standingOf(peer: ShardAddress, own: SourceProgress): Standing {
    const { lookout, plan } = this.context;
    if (this.#hasBacklog(peer)) return this.#isStuck(peer) ? "behind" : "catching up";
    const end = lookout.lastEnd(peer);
    if (!end || !looksSilent(this.context, peer)) return "behind";
    // The receivers still wait for one that has the time to wake too, or rows to emit.
    const wake = freshWakeOf(own, idleTimeoutOf([stageNamed(plan, peer.stage)]), end.askedAtMs);
    return wake || !this.#hasClaims(peer) ? "behind" : "idle";
  }

  #hasClaims(peer: ShardAddress): boolean {
    const marks = this.context.lookout.seen(peer)?.tail.head.time?.marks;
    return marks?.every(({ claim }) => claim !== null) ?? false;
  }

  /** Below zero if the hub's answer is older than the log's. */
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
