import { hubOf, type PipelineContext, shardContextOf } from "../context.js";
import { type Start, prepareGeneration } from "../deploy/generation.js";
import { type ResetOptions, startsFor, unlessDamaged } from "./reset.js";
import { readCheckpoint } from "../../log/checkpoint.js";
import { shardName, ShardPaths } from "../../log/paths.js";
import { readTail } from "../../log/tail.js";
import type { BlobStore } from "../../ports/blob-store.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { deployedManifest, isDeployed, SHARDS_AT_ONCE, shardsIn } from "./shards.js";

/** One `--to`: for every source, or for a hub or one of its partitions. */
export interface Target {
  readonly selector: string | undefined;
  readonly start: Start;
}

export interface ResetPreview {
  /** False if the reset would also put this file's steps in place of the deployed ones. */
  readonly isDeployedCode: boolean;
  readonly shards: readonly {
    readonly shard: string;
    /** The next event now. Undefined if the shard is new or damaged. */
    readonly nextBefore: number | undefined;
    readonly next: number;
    /** How many events the hub holds from there on. */
    readonly backlog: number;
    readonly canFetch: boolean;
  }[];
}

/** The most specific target wins, and of equal ones the last. */
export function startFrom(targets: readonly Target[]): ResetOptions["start"] {
  return (shard) =>
    [shardName(shard), shard.stage, undefined]
      .map((name) => targets.findLast(({ selector }) => selector === name))
      .find((target) => target !== undefined)?.start;
}

/** Rehearses the reset on the empty store `scratch`, so it shows what the engine would do. */
export async function previewReset(
  context: PipelineContext,
  targets: readonly Target[],
  scratch: BlobStore,
): Promise<ResetPreview> {
  const { plan, services, store } = context;
  const old = await deployedManifest(context).catch(unlessDamaged);
  const rehearsal = { ...context, store: scratch };
  const starts = startsFor(startFrom(targets), services.clock.now());
  const next = await prepareGeneration(rehearsal, { generation: 0, planVersion: 0 }, starts);
  const stages = next.stages.filter((_, index) => plan.stages[index]?.kind === "source");
  for (const { selector } of targets) shardsIn(context, { ...next, stages }, selector);

  const sources = shardsIn(context, { ...next, stages });
  const shards = await mapConcurrently(sources, SHARDS_AT_ONCE, async (address) => {
    const { paths, stage } = shardContextOf(rehearsal, next.generation, address);
    const { position } = (await readCheckpoint(rehearsal.store, paths)).head;
    const info = await hubOf(context, stage).describePartition(address.partition);
    const oldPaths = old && new ShardPaths({ ...address, generation: old.generation });
    const tail = oldPaths && (await readTail(store, oldPaths).catch(unlessDamaged));
    return {
      shard: shardName(address),
      nextBefore: tail && tail.head.position + 1,
      next: position + 1,
      backlog: info.lastSequenceNumber - position,
      canFetch: stage.fetchConsumerGroup !== undefined,
    };
  });
  return { isDeployedCode: old === undefined || isDeployed(context, old), shards };
}
