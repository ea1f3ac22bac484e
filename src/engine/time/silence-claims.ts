import type { Manifest } from "../../log/manifest.js";
import type { ShardAddress } from "../../log/paths.js";
import type { ChannelMark } from "../../log/shard-time.js";
import type { Channel } from "../../pipeline/plan.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import { addressesOf, type PipelineContext, stageNamed } from "../context.js";
import { markIn } from "./marks.js";
import { isSilent, throughOf } from "./news.js";

/** Held shards look at other shards' logs again and again. A reading this young is reused. */
export const FRESH_LOG_MS = 100;

/**
 * The source partitions that a sender's claim covers: its own, or all that feed a shuffle shard.
 */
export function claimedBy(
  { plan }: PipelineContext,
  manifest: Manifest,
  sender: ShardAddress,
  { from }: Channel,
): ShardAddress[] {
  const stage = stageNamed(plan, sender.stage);
  if (stage.kind === "source") return [sender];
  const { sources } = timePathsOf(plan).behind(stage, from);
  return sources.flatMap((source) => addressesOf(plan, manifest, source));
}

// The functions below use whatever this process saw last, which may be out of date. So they only
// save calls or decide on a hold, and never move a watermark.

export function markSeen(
  { lookout }: PipelineContext,
  sender: ShardAddress,
  channel: Channel,
): ChannelMark | undefined {
  return markIn(lookout.seen(sender)?.tail.head.time, channel);
}

export function looksSilent({ plan, lookout }: PipelineContext, source: ShardAddress): boolean {
  const [end, tail] = [lookout.lastEnd(source), lookout.seen(source)?.tail];
  return isSilent(stageNamed(plan, source.stage), { tail, end });
}

/** Whether the sender claims to have passed on all that its sources' hubs held when last asked. */
export function looksDone(
  context: PipelineContext,
  manifest: Manifest,
  sender: ShardAddress,
  channel: Channel,
): boolean {
  const sources = claimedBy(context, manifest, sender, channel);
  const ends = sources.map((source) => ({ end: context.lookout.lastEnd(source) }));
  return markSeen(context, sender, channel)?.claim?.through === throughOf(ends);
}
