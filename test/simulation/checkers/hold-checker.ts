import type { Count } from "../coverage.js";
import { isShuffle } from "./hub-history.js";
import type { ShardLedger } from "./shard-ledger.js";
import type { Head } from "./stored-format.js";
import { violated } from "./violation.js";

/** The log says that a shard is held only while it waits for another, and takes nothing. */
export function checkHold(
  shard: ShardLedger,
  head: Head,
  shards: ReadonlyMap<string, ShardLedger>,
  count: Count,
): void {
  const hold = head.time?.hold;
  const wasHeld = Boolean(shard.head.time?.hold);
  if (!hold) return wasHeld ? count("hold ended") : undefined;
  const what = `${shard.label} is held for ${hold.waitsFor}`;
  const other = shards.get(`${shard.generation}/${hold.waitsFor}`);
  if (other === undefined || other === shard) {
    violated("Every stop has a cause", `${what}, which is no other shard`);
  }
  if (head.position > shard.head.position) {
    violated("Every stop has a cause", `${what}, and takes events`);
  }
  if (!wasHeld)
    count(isShuffle(other.stage) ? "sender held for a receiver" : "source held for another");
}
