import type { Manifest } from "../../log/manifest.js";
import { type ShardAddress, shardLabel, shardName } from "../../log/paths.js";
import type { Head } from "../../log/records.js";
import type { ShardTime } from "../../log/shard-time.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import type { HubEvent } from "../../ports/hub.js";
import { waitAtMost } from "../../async/time-limit.js";
import type { ShardContext } from "../context.js";
import { type Budget, budgetOf, leadStartMs } from "./outflow.js";
import { Peers, type Search, type Standing } from "./peers.js";
import { ReceiverLoad } from "./receiver-load.js";
import { findLaggingRelay } from "./relays.js";

/** Live partitions differ by up to this much, and waiting for that would only add delay. */
const ORDINARY_SKEW_MS = 60_000;
/** The rest of `maxStateBytes` is for the batches that are under way when a hold begins. */
const STATE_SHARE = 0.5;
/** The alert on old unread events is raised a little before this. */
const LET_GO_AT_RETENTION_SHARE = 0.8;
const LONG_HOLD_RETENTION_SHARE = 0.05;
/** While the receivers have room, a source does not wait longer for news of the others. */
const BRIEF_WAIT_MS = 250;
const LONG_WAIT_MS = 30_000;

/**
 * Says when a shard should leave its events in the hub, so that what it sends cannot fill a later
 * step's state. It is advice: a wrong answer costs time or memory, and never changes a result.
 */
export class Alignment {
  readonly #peers: Peers;
  /**
   * Whether holding is what made its events old. A new pipeline on a week of history has old events
   * from the start, and letting go for that would leave the whole backfill unaligned.
   */
  #hasAgedHeld = false;
  #hasLetGo = false;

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

    // Waiting for a backlog costs nothing, since the results have to wait for it anyway.
    if (load.suspects(littleBytes, "state and unread").length > 0) {
      const peer = await this.#peers.find(peers(farMs, "catching up"), BRIEF_WAIT_MS);
      if (peer && (await load.confirm(littleBytes, "state and unread"))) return peer;
    }

    // Any other wait may be long, so it is only for receivers that are short of memory.
    if (load.suspects(fullBytes, "state and unread").length === 0) return undefined;
    const peer =
      (await this.#peers.find(peers(leadMs, "catching up", "behind"), LONG_WAIT_MS)) ??
      (await waitAtMost(
        services.clock,
        LONG_WAIT_MS,
        findLaggingRelay(this.context, manifest, { leadMs, farMs }),
      ));
    if (peer) return (await load.confirm(fullBytes, "state and unread")) && peer;

    // Unread chunks usually bring their own watermarks, but not in two cases. If an idle source
    // wakes, all the chunks ahead of its first are read while the step waits for it. And with a
    // second shuffle, the shard that is behind keeps that stage waiting while the others send on.
    const isChained = stage.kind === "shuffle" || timePathsOf(plan).receiversOf(stage).length > 1;
    const isAtRisk = isChained || (await this.#peers.find(peers(leadMs, "idle"), BRIEF_WAIT_MS));
    return isAtRisk ? load.confirm(fullBytes, "unread") : undefined;
  }

  /** Too much state stops a shard and loses nothing, but an event that expires is gone. */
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
