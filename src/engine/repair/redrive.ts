import type { PipelineContext } from "../context.js";
import { createRuntime } from "../runtime.js";
import type { OnceflowError } from "../../errors.js";
import { shardName } from "../../log/paths.js";
import { toPlainJson } from "../../values/plain-json.js";
import { findLetters, type JudgedLetter, type LetterFilter } from "./find-letters.js";
import { checkDeployed } from "./shards.js";

const MAX_LETTERS_PER_BATCH = 1000;

export interface RedriveOptions extends LetterFilter {
  readonly limit?: number | undefined;
  readonly dryRun?: boolean | undefined;
}

export interface Redriven {
  /** Letters that this run's own batches put back. */
  redriven: number;
  /** By an earlier run, or by one that was quicker. */
  alreadyRedriven: number;
  /** How many letters cannot be redriven, by reason. */
  readonly notRedrivable: Map<string, number>;
  /** Made by the batches that took the letters back. */
  newDeadLetters: number;
}

export async function redrive(
  context: PipelineContext,
  { limit = Infinity, dryRun, ...filter }: RedriveOptions,
  onDamage: (error: OnceflowError) => void,
): Promise<Redriven> {
  const { plan, services } = context;
  const { maxBatchEvents, maxBatchBytes } = plan.settings;
  await checkDeployed(context);
  const result: Redriven = {
    redriven: 0,
    alreadyRedriven: 0,
    notRedrivable: new Map(),
    newDeadLetters: 0,
  };
  const runtime = createRuntime(plan, services, {
    isTool: true,
    onBatch({ redriven, deadLetters, isReplay }) {
      result.redriven += redriven;
      result.newDeadLetters += isReplay ? 0 : deadLetters;
    },
  });
  let foundOpen = 0;
  let batch: JudgedLetter[] = [];
  let bytes = 0;
  const flush = async (): Promise<void> => {
    if (batch[0] && !dryRun) await runtime.redrive(batch[0].shard, batch);
    batch = [];
    bytes = 0;
  };
  const visited = new Set<string>();
  try {
    for await (const judged of findLetters(context, filter, onDamage)) {
      const { shard, letter, obstacle } = judged;
      if (obstacle !== undefined) {
        result.notRedrivable.set(obstacle, (result.notRedrivable.get(obstacle) ?? 0) + 1);
      } else if (judged.status === "redriven") {
        result.alreadyRedriven++;
        // A run that was killed may have committed its last batch and not delivered it.
        if (dryRun || visited.has(shardName(shard))) continue;
        visited.add(shardName(shard));
        await runtime.drain(shard, { atMostThrough: -1 });
      } else {
        if (batch[0] && shardName(batch[0].shard) !== shardName(shard)) await flush();
        bytes += (letter.body?.length ?? 0) + toPlainJson(letter.value).length;
        const isFull = batch.push(judged) >= Math.min(maxBatchEvents, MAX_LETTERS_PER_BATCH);
        if (isFull || bytes >= maxBatchBytes) await flush();
        if (++foundOpen >= limit) break;
      }
    }
    await flush();
  } finally {
    await runtime.close();
  }
  if (dryRun) result.redriven = foundOpen;
  result.alreadyRedriven += foundOpen - result.redriven;
  return result;
}
