import type { Manifest } from "../../log/manifest.js";
import type { ShardAddress } from "../../log/paths.js";
import { nodesOfKind } from "../../pipeline/nodes.js";
import type { Channel, Stage } from "../../pipeline/plan.js";
import { sourceOf, timePathsOf } from "../../pipeline/time-paths.js";
import { addressesOf, type ShardContext, stageNamed } from "../context.js";
import { claimedBy, FRESH_LOG_MS, looksDone, looksSilent, markSeen } from "./silence-claims.js";

/** A shuffle shard whose records go on to a later shuffle, where ours may be waiting for them. */
interface Relay {
  readonly address: ShardAddress;
  readonly channel: Channel;
  /** The relay lags if its mark on the channel has not reached this event time. */
  readonly beforeMs: number;
}

export interface Bounds {
  readonly leadMs: number;
  /** An earlier time, for a relay that our own records pass through, since it always trails us. */
  readonly farMs: number;
}

/**
 * Finds a relay that lags behind this source, and that can catch up without more events from it.
 * Waiting for one that needs our events would be a deadlock.
 */
export async function findLaggingRelay(
  context: ShardContext,
  manifest: Manifest,
  bounds: Bounds,
): Promise<ShardAddress | undefined> {
  const lagging = (): Relay[] =>
    relaysOf(context, manifest, bounds).filter((relay) => isLagging(context, manifest, relay));
  const look = ({ address }: Relay): unknown => context.lookout.look(address, FRESH_LOG_MS);
  // A held shard repeats this search often, and one relay that still lags is enough. So check the
  // first before reading them all.
  const [first, ...others] = lagging();
  if (first === undefined) return undefined;
  await look(first);
  if (isLagging(context, manifest, first)) return first.address;
  await Promise.all(others.map(look));
  return lagging()[0]?.address;
}

function relaysOf({ plan, stage: own }: ShardContext, manifest: Manifest, bounds: Bounds): Relay[] {
  if (own.kind !== "source") return [];
  const paths = timePathsOf(plan);
  const peers = paths.peersOf(own);
  const relaysOn = (stage: Stage, channel: Channel): Relay[] => {
    const { sources } = paths.behind(stage, channel.from);
    if (!sources.every((source) => peers.includes(source))) return [];
    const beforeMs = sources.includes(own) ? bounds.farMs : bounds.leadMs;
    return addressesOf(plan, manifest, stage).map((address) => ({ address, channel, beforeMs }));
  };
  return plan.stages
    .filter(({ kind }) => kind === "shuffle")
    .flatMap((stage) => paths.outgoing(stage).flatMap((channel) => relaysOn(stage, channel)));
}

function isLagging(
  context: ShardContext,
  manifest: Manifest,
  { address, channel, beforeMs }: Relay,
): boolean {
  const { plan, lookout } = context;
  const markMs = markSeen(context, address, channel)?.watermarkMs ?? -Infinity;
  const trailMs = trailOf(context, stageNamed(plan, address.stage), channel);
  if (markMs + trailMs >= beforeMs) return false;
  const active = claimedBy(context, manifest, address, channel).filter(
    (s) => !looksSilent(context, s),
  );
  // Its sources are all silent, so idle time will bring out its last rows with no help from us.
  if (active.length === 0) return !looksDone(context, manifest, address, channel);
  const times = active.map((s) => lookout.seen(s)?.tail.head.time?.source?.latestMs ?? -Infinity);
  return Math.min(...times) - trailMs >= timePathsOf(plan).nextDueAfter(channel.step, markMs);
}

/** The most by which a channel's watermark trails its sources' event times when nothing lags. */
function trailOf(context: ShardContext, stage: Stage, { from }: Channel): number {
  const paths = timePathsOf(context.plan);
  const { nodes, channels } = paths.behind(stage, from);
  const before = channels.flatMap((channel) =>
    paths.sendersOf(channel).map((sender) => trailOf(context, sender, channel)),
  );
  return nodesOfKind([...nodes], "stateful").reduce(
    (sum, { definition }) => sum + definition.holdBackMs,
    Math.max(sourceOf(stage)?.watermarkDelayMs ?? 0, ...before),
  );
}
