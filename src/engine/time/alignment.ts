import type { Manifest } from "../../log/manifest.js";
import { type ShardAddress, shardLabel, shardName } from "../../log/paths.js";
import type { Head } from "../../log/records.js";
import type { ShardTime } from "../../log/shard-time.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import type { HubEvent } from "../../ports/hub.js";
import { waitAtMost } from "../../async/time-limit.js";
import type { ShardContext } from "../context.js";
import type { Moment } from "./lookout.js";
import { type Budget, budgetOf, leadStartMs } from "./outflow.js";
import { Peers, type Search, type Standing } from "./peers.js";
import { ReceiverLoad } from "./receiver-load.js";
import { findLaggingRelay } from "./relays.js";

/**
 * Live partitions' event times differ by up to this much. Holding for that would only add delay.
 */
const ORDINARY_SKEW_MS = 60_000;
/**
 * Receivers count as full at this share of `maxStateBytes`. The rest is for the batches that are
 * under way when a hold begins.
 */
const STATE_SHARE = 0.5;
/** While receivers are full, idle peers are asked again each time that this share more is sent. */
const ASK_AGAIN_SHARE = 1 / 16;
/**
 * A hold ends once the next event has used up this share of the hub's retention. The alert on old
 * unread events is raised a little earlier.
 */
const LET_GO_AT_RETENTION_SHARE = 0.8;
const LONG_HOLD_RETENTION_SHARE = 0.05;
/** How long to spend on reading the peers' progress while the receivers still have room. */
const BRIEF_WAIT_MS = 250;
const LONG_WAIT_MS = 30_000;

/**
 * Says when a shard should leave its events in the hub, so that what it sends cannot fill a later
 * step's state. It is advice: a wrong answer costs time or memory, and never changes a result.
 */
export class Alignment {
  readonly #peers: Peers;
  /**
   * Whether this shard's events grew old because it was held. A new pipeline on a week of history
   * has old events from the start, and ending holds for that would leave the whole backfill
   * unaligned.
   */
  #hasAgedHeld = false;
  #hasLetGo = false;
  /** How much it had sent when it last stopped trusting what it knew of idle peers, and when. */
  #doubted = { bytes: 0, at: 0 };

  constructor(private readonly context: ShardContext) {
    this.#peers = new Peers(context);
  }

  /** The name of the shard to wait for, if any. `next` is the next event, if it is at hand. */
  async waitsFor(manifest: Manifest, head: Head, next?: HubEvent): Promise<string | undefined> {
    const { time } = head;
    if (time === undefined || time.marks.length === 0) return undefined;
    const cause = await this.#causeToWait(manifest, time, budgetOf(this.context, manifest));
    return cause && !this.#mustLetGo(head, time, next) ? shardName(cause) : undefined;
  }

  async #causeToWait(
    manifest: Manifest,
    time: ShardTime,
    budget: Budget,
  ): Promise<ShardAddress | undefined> {
    const { plan, stage, services } = this.context;
    const load = new ReceiverLoad(this.context, manifest, time);
    const fullBytes = plan.settings.maxStateBytes * STATE_SHARE;
    const littleBytes = Math.min(fullBytes, budget.leadBytes * budget.senders);
    const leadMs = leadStartMs(time.outflow, budget);
    const farMs = Math.min(leadMs, (time.source?.latestMs ?? -Infinity) - ORDINARY_SKEW_MS);
    const peers = (beforeMs: number, ...standings: Standing[]): Search => ({
      manifest,
      own: time.source,
      beforeMs,
      standings,
    });

    // Hold early for a peer that is catching up. That delays no result, since results wait for it
    // anyway.
    if (load.suspects(littleBytes, "state and unread").length > 0) {
      const peer = await this.#peers.find(peers(farMs, "catching up"), BRIEF_WAIT_MS);
      if (peer && (await load.confirm(littleBytes, "state and unread"))) return peer;
    }

    // A hold for any other cause may last long, so it begins only when a receiver is nearly full.
    if (load.suspects(fullBytes, "state and unread").length === 0) return undefined;
    const lagging = {
      ...peers(leadMs, "catching up", "behind"),
      askedSince: this.#lastDoubt(time),
    };
    const peer =
      (await this.#peers.find(lagging, LONG_WAIT_MS)) ??
      (await waitAtMost(
        services.clock,
        LONG_WAIT_MS,
        findLaggingRelay(this.context, manifest, { leadMs, farMs }),
      ));
    if (peer) return (await load.confirm(fullBytes, "state and unread")) && peer;

    // No peer lags. Unread chunks are then usually harmless, since their watermarks free state as
    // they are read. There are two exceptions, in which we wait for the receiver itself. If an idle
    // peer wakes, the step waits for it while reading all the chunks ahead of its first. And with a
    // second shuffle, one slow shard holds that stage's watermark back while the others send on.
    const isChained = stage.kind === "shuffle" || timePathsOf(plan).receiversOf(stage).length > 1;
    const isAtRisk = isChained || (await this.#peers.find(peers(leadMs, "idle"), BRIEF_WAIT_MS));
    return isAtRisk ? load.confirm(fullBytes, "unread") : undefined;
  }

  /** An idle peer may have woken, and a backfill can fill a receiver well within one tick. */
  #lastDoubt({ outflow: { totalBytes } }: ShardTime): Moment {
    const { plan, lookout } = this.context;
    const sentBytes = Math.abs(totalBytes - this.#doubted.bytes);
    if (sentBytes >= plan.settings.maxStateBytes * ASK_AGAIN_SHARE) {
      this.#doubted = { bytes: totalBytes, at: lookout.now() };
    }
    return this.#doubted.at;
  }

  /**
   * Whether to end a hold because the shard's events would soon expire. Reading on may stop a
   * receiver with too much state, but that loses nothing, whereas an expired event is gone.
   */
  #mustLetGo(head: Head, { source, hold }: ShardTime, next: HubEvent | undefined): boolean {
    const { plan, services, address } = this.context;
    const { hubRetentionMs } = plan.settings.monitor;
    const nowMs = services.clock.now();
    const isNext = next?.sequenceNumber === head.position + 1;
    const enqueuedAtMs = isNext
      ? next.enqueuedAtMs
      : (source?.enqueuedAtMs ?? head.newestEnqueuedAtMs);
    const isOld = nowMs - enqueuedAtMs >= hubRetentionMs * LET_GO_AT_RETENTION_SHARE;
    const isLong = nowMs - (hold?.sinceMs ?? nowMs) >= hubRetentionMs * LONG_HOLD_RETENTION_SHARE;
    this.#hasAgedHeld ||= !isOld || isLong;
    if (!isOld || !this.#hasAgedHeld) return false;
    if (!this.#hasLetGo) {
      services.logger.error("A held shard reads on, since its events would soon expire", {
        shard: shardLabel(address),
        waitsFor: hold?.waitsFor,
      });
    }
    return (this.#hasLetGo = true);
  }
}
