import type { Manifest } from "../../log/manifest.js";
import type { ShardAddress } from "../../log/paths.js";
import type { Channel } from "../../pipeline/plan.js";
import { channelIdOf, timePathsOf } from "../../pipeline/time-paths.js";
import { addressesOf, type PipelineContext, stageNamed } from "../context.js";
import { throughOf } from "./news.js";

/** The source partitions that a sender's claim on a channel answers for. */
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

/** Whether, by the latest that this process has seen, the sender has nothing more to pass on. */
export function looksDone(
  context: PipelineContext,
  manifest: Manifest,
  sender: ShardAddress,
  channel: Channel,
): boolean {
  const { lookout } = context;
  const marks = lookout.seen(sender)?.tail.head.time?.marks;
  const claim = marks?.find((mark) => mark.channel === channelIdOf(channel))?.claim;
  const sources = claimedBy(context, manifest, sender, channel);
  return claim?.through === throughOf(sources.map((source) => ({ end: lookout.lastEnd(source) })));
}
