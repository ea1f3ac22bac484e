import type { ShardId } from "../../log/paths.js";
import type { Plan } from "../../pipeline/plan.js";
import type { Clock } from "../../ports/services.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { waitAtMost } from "../../async/time-limit.js";
import { type VisitOutcome, WORK_FOR_MS } from "./shard-watch.js";

export const SHARDS_AT_ONCE = 8;
/** A visit that takes longer goes on by itself, and the others no longer wait for it. */
const SLOW_MS = 1000;

/** It never rejects. `isAgain` asks only for more of the backlog that a hold cut short. */
export type VisitShard = (id: ShardId, isAgain: boolean) => Promise<VisitOutcome>;

/** One tick's order of visits. Resolves when all have ended. */
export async function visitInTurn(
  plan: Plan,
  clock: Clock,
  ids: readonly ShardId[],
  visit: VisitShard,
): Promise<void> {
  const stopAtMs = clock.now() + WORK_FOR_MS;
  const underWay = new Set<Promise<void>>();
  const held = new Set<ShardId>();
  let moves = 0;
  const visitAll = (shards: readonly ShardId[], isAgain: boolean): Promise<unknown> =>
    mapConcurrently(shards, SHARDS_AT_ONCE, (id) => {
      held.delete(id);
      const visiting = visit(id, isAgain).then(({ isHeld, hasMoved }) => {
        underWay.delete(visiting);
        if (isHeld) held.add(id);
        if (hasMoved) moves++;
      });
      underWay.add(visiting);
      return waitAtMost(clock, SLOW_MS, visiting);
    });

  // Senders go before their receivers, so that a watermark can cross in the same tick.
  const shuffles = plan.stages.filter(({ kind }) => kind === "shuffle").map(({ name }) => name);
  await visitAll(
    ids.filter(({ stage }) => !shuffles.includes(stage)),
    false,
  );
  for (const name of shuffles)
    await visitAll(
      ids.filter(({ stage }) => stage === name),
      false,
    );

  // Sources that hold each other take turns, or a backfill would move one step a tick.
  for (let movesBefore = 0; held.size + underWay.size > 0 && clock.now() < stopAtMs;) {
    if (held.size > 0 && moves > movesBefore) movesBefore = moves;
    else if (underWay.size === 0) break;
    else await waitAtMost(clock, SLOW_MS, Promise.race(underWay));
    await visitAll([...held], true);
  }
  await Promise.all(underWay);
}
