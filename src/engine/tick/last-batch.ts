import { readClaim, standingOf } from "../../log/claim.js";
import type { Tail } from "../../log/tail.js";
import { TICK_MARKS_AFTER_MS } from "../claims/rivals.js";
import type { Shard } from "../commit/shard.js";

/**
 * Says when the tick should make sure of a batch that is the log's last record. It has almost always
 * been delivered, and its own writer or a later batch will soon say so for less.
 */
export class LastBatch {
  /** The last record whose claim was found to be over, or missing. */
  #unclaimedRecord = -1;

  constructor(
    private readonly shard: Shard,
    private readonly isStopped: () => Promise<boolean>,
  ) {}

  async isInDoubt(tail: Tail, nowMs: number): Promise<boolean> {
    if (tail.lastKind !== "batch") return false;
    if (Math.abs(nowMs - tail.head.writtenAtMs) >= TICK_MARKS_AFTER_MS) return true;
    // The stop command waits for every last batch to be marked.
    return (await this.#hasLostItsWriter(tail, nowMs)) || this.isStopped();
  }

  async #hasLostItsWriter(tail: Tail, nowMs: number): Promise<boolean> {
    const { shard } = this;
    const { claims, startedAtMs, store, paths } = shard.context;
    const { recordNumber, writtenAtMs, batchId } = tail.head;
    const isKnownHere = shard.tail?.head.recordNumber === recordNumber;
    if (isKnownHere && !shard.owesDelivery) return false;
    if (shard.hasFailedToDeliver(batchId)) return true;
    if (claims !== "heeded") return isKnownHere || writtenAtMs <= startedAtMs;
    if (this.#unclaimedRecord === recordNumber) return false;
    const standing = standingOf((await readClaim(store, paths)).claim, tail, nowMs);
    if (standing === "over") this.#unclaimedRecord = recordNumber;
    return standing === "abandoned";
  }
}
