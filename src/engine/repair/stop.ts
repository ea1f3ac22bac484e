import type { PipelineContext } from "../context.js";
import { unlessDamaged } from "./reset.js";
import {
  createStopMarker,
  deleteStopMarker,
  isStopped,
  readStopMarker,
  STOP_CHECK_MS,
  stoppedForMs,
} from "../deploy/stop-marker.js";
import { OnceflowError } from "../../errors.js";
import { shardName, ShardPaths } from "../../log/paths.js";
import { readTail } from "../../log/tail.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { deployedManifest, SHARDS_AT_ONCE, shardsIn } from "./shards.js";

const POLL_MS = 1000;

export interface Stopped {
  readonly isAtRest: boolean;
  /** Shards whose log still grew, or ends in a batch that is not known to be delivered. */
  readonly busyShards: readonly string[];
}

/** Sets the marker, then waits up to `timeoutMs` for every shard to rest. */
export async function stop(context: PipelineContext, timeoutMs: number): Promise<Stopped> {
  const { store, plan, services } = context;
  const shards = shardsIn(context, await deployedManifest(context));
  const { clock } = services;
  const giveUpAtMs = clock.now() + timeoutMs;
  await createStopMarker(store, plan.name, clock.now());
  if (timeoutMs === 0) return { isAtRest: false, busyShards: [] };

  let before: (number | undefined)[] = [];
  for (;;) {
    const forMs = await stoppedForMs(store, plan.name);
    if (forMs === undefined) {
      throw new OnceflowError("INVALID_INPUT", `someone has resumed "${plan.name}" meanwhile.`);
    }
    // Until every process has looked for the marker, a quiet shard may yet take an event.
    const isNoticed = forMs >= STOP_CHECK_MS;
    const isOutOfTime = clock.now() >= giveUpAtMs;
    if (forMs >= STOP_CHECK_MS - 2 * POLL_MS || isOutOfTime) {
      const tails = await mapConcurrently(shards, SHARDS_AT_ONCE, (shard) =>
        readTail(store, new ShardPaths(shard)).catch(unlessDamaged),
      );
      const numbers = tails.map((tail) => tail?.head.recordNumber);
      const hasGrown = (i: number): boolean => i in before && numbers[i] !== before[i];
      const busy = shards.filter((_, i) => tails[i]?.lastKind === "batch" || hasGrown(i));
      const isAtRest = isNoticed && before.length > 0 && busy.length === 0;
      if (isAtRest || isOutOfTime) return { isAtRest, busyShards: busy.map(shardName) };
      before = numbers;
    }
    await clock.sleep(POLL_MS);
  }
}

/** Gives false if the pipeline was not stopped. */
export async function resume(context: PipelineContext, force: boolean): Promise<boolean> {
  const { store, plan } = context;
  if (!(await isStopped(store, plan.name))) {
    // The wrong account has no marker either.
    await deployedManifest(context);
    return false;
  }
  if (!force && (await readStopMarker(store, plan.name))?.replay) {
    throw new OnceflowError(
      "INVALID_INPUT",
      `a replay of "${plan.name}" is unfinished. Let it end, or run \`onceflow replay\` again to ` +
        "carry it on. With --force, the events that it has not replayed must come from the hub.",
    );
  }
  await deleteStopMarker(store, plan.name);
  return true;
}
