import { readManifest } from "../../log/manifest.js";
import type { ShardId } from "../../log/paths.js";
import { hubOf, type PipelineContext } from "../context.js";
import { describeSameHub, neverRan } from "../deploy/deployment.js";
import { loggedEvents } from "./logged-events.js";
import { isSamePlan, outlineOf } from "../deploy/outline.js";
import { readStopMarker } from "../deploy/stop-marker.js";

/** What one source shard's log still holds. */
export interface LoggedRange extends ShardId {
  readonly events: number;
  /** The sequence number before the first of them. */
  readonly after: number;
  /** The shard's position. */
  readonly through: number;
  /** Events that the shard went on without, and that a replay therefore lacks too. */
  readonly lostEvents: number;
  /** Whether earlier events are past retention, so that the new state will not count them. */
  readonly isCleanedUp: boolean;
}

export interface ReplayPlan {
  /** The one whose log is read. */
  readonly ofGeneration: number;
  /** The one that was current when this was worked out. */
  readonly generation: number;
  /** Whether an earlier replay was cut short, so that this one carries on from there. */
  readonly isResumed: boolean;
  readonly shards: readonly LoggedRange[];
}

/** Says what a replay would do. It only reads, and it reads all, so damage shows up in time. */
export async function planReplay(context: PipelineContext): Promise<ReplayPlan> {
  const { store, plan } = context;
  const manifest = await readManifest(store, plan.name);
  if (manifest === undefined) throw neverRan(plan.name, plan.settings.container);
  const { generation } = manifest;
  const ofGeneration = (await readStopMarker(store, plan.name))?.replay?.ofGeneration ?? generation;
  const shards: LoggedRange[] = [];
  for (const stage of plan.stages) {
    const isKnown = stage.kind === "source" && manifest.stages.some((s) => s.name === stage.name);
    const { partitions } = await (isKnown
      ? describeSameHub(context, stage, manifest)
      : hubOf(context, stage).describe());
    for (const partition of stage.kind === "source" ? partitions : []) {
      const range = await survey(context, ofGeneration, { stage: stage.name, partition });
      if (range) shards.push(range);
    }
  }
  // Other steps cannot take over half of a replay, so they start it again.
  const isResumed = generation > ofGeneration && isSamePlan(manifest, outlineOf(plan));
  return { ofGeneration, generation, isResumed, shards };
}

/** Undefined for a source or partition that has no log in that generation. */
async function survey(
  { store, plan }: PipelineContext,
  generation: number,
  id: ShardId,
): Promise<LoggedRange | undefined> {
  let range: LoggedRange | undefined;
  for await (const entry of loggedEvents(store, { pipeline: plan.name, generation, ...id })) {
    const { events, head, lost, isCleanedUp } = entry;
    range = {
      ...id,
      events: (range?.events ?? 0) + events.length,
      after: range?.events ? range.after : (events[0]?.sequenceNumber ?? head.position + 1) - 1,
      through: head.position,
      lostEvents: (range?.lostEvents ?? 0) + (lost ? lost.through - lost.from + 1 : 0),
      isCleanedUp,
    };
  }
  return range;
}
