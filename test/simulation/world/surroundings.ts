import { ownOutput } from "../checkers/sink-checker.js";
import type { Surroundings } from "../pipelines.js";
import type { Process } from "./process.js";
import type { World } from "./world.js";

/** For a pipeline whose callbacks reach no process, so that all can share one plan. */
export function sharedSurroundings({ random }: World): Surroundings {
  const unreachable = (): never => {
    throw new Error("this pipeline needs a plan for each process");
  };
  return {
    nonce: () => random.between(0, 1e9),
    die: unreachable,
    call: unreachable,
    saw: unreachable,
    post: unreachable,
  };
}

export function surroundingsOf(process: Process): Surroundings {
  const { world } = process;
  const { scenario, random, scheduler, checkers } = world;
  const seen = new Set<string>();
  return {
    ...sharedSurroundings(world),

    // The engine runs on after this, but no request or timer of a dead process has any effect.
    die() {
      if (process.isDead) return;
      const isCalm = scenario.isFaultless || (!world.isFaulty && scheduler.nowMs > world.calmAtMs);
      world.note("FAULT", `deadly work: ${process.name}`);
      world.count("process killed by its work");
      world.killedAtMs = scheduler.nowMs;
      if (isCalm) world.check(() => checkers.progress.killed(checkers.log.generation));
      process.crash();
    },

    async call() {
      const ms = world.isFaulty ? random.between(0, random.pick([50, 50, 3000, 20_000])) : 0;
      world.unsettleFor(ms);
      await process.clock.sleep(ms);
      if (scenario.calls === "flaky" && world.isFaulty && random.chance(0.35)) {
        world.count("call failed");
        throw new Error("the service is flaky");
      }
      return world.token();
    },

    saw(receipt) {
      if (seen.has(receipt)) world.count("call's result kept for another attempt");
      seen.add(receipt);
    },

    post({ generation, stage, partition, batchId }, changes) {
      const shard = `${stage}/${partition}`;
      const output = ownOutput(shard, changes, [generation, batchId]);
      world.check(() => checkers.sent([output], process.name));
      return process.send({
        service: "output",
        target: "sink",
        isWrite: true,
        describe: () => `post batch ${batchId} of ${shard} ${output.content}`,
        async land() {
          const [lastGeneration, lastBatchId] = world.posted.get(shard) ?? [0, 0];
          if ((generation - lastGeneration || batchId - lastBatchId) <= 0) return;
          world.posted.set(shard, [generation, batchId]);
          checkers.sinks.stored(output);
          checkers.own.take(generation, changes);
        },
      });
    },
  };
}
