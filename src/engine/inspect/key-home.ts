// Which shards can hold a key's state.
import type { Manifest } from "../../log/manifest.js";
import type { Node } from "../../pipeline/nodes.js";
import type { Plan } from "../../pipeline/plan.js";
import { destinationOf } from "../shuffle/chunk.js";

/**
 * Whether each of the step's keys is on the partition of that stage that it hashes to. Under
 * `partitioned: true` it is not, even in a shuffle's stage, where an earlier key chose the partition.
 */
export function isPlacedByHash(plan: Plan, node: Node | undefined, stageName: string): boolean {
  const incoming = plan.stages.find(({ name }) => name === stageName)?.incoming ?? [];
  for (let at = node; at !== undefined; at = at.inputs[0]) {
    if (incoming.some(({ step }) => step === at)) return true;
    if (at.kind === "union" || (at.kind === "transform" && at.partitioned !== undefined)) break;
  }
  return false;
}

export function hashedPartitionOf(
  { partitions }: Manifest["stages"][number],
  keyId: string,
): string {
  return partitions[destinationOf(keyId, partitions.length)] as string;
}
