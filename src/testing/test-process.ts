import { stageNamed } from "../engine/context.js";
import type { RuntimeOptions } from "../engine/pipeline-context.js";
import { createRuntime, type Runtime } from "../engine/runtime.js";
import { hasCode } from "../errors.js";
import { type ShardId, shardName } from "../log/paths.js";
import type { Plan, Stage } from "../pipeline/plan.js";
import type { HubEvent } from "../ports/hub.js";
import type { Services } from "../ports/services.js";
import type { Life } from "./crash-points.js";
import type { MemoryHost, Outcome } from "./memory-host.js";
import { isFromOutage, type Outages } from "./outages.js";

export interface Surroundings {
  readonly host: MemoryHost;
  readonly outages: Outages;
  readonly life: Life;
}

/** One process of an app under test: the engine, driven as the Functions host would drive it. */
export class TestProcess {
  readonly life: Life;
  readonly #plan: Plan;
  readonly #runtime: Runtime;
  readonly #host: MemoryHost;
  readonly #outages: Outages;
  /** What shards have failed with during the present tick. */
  #failures: unknown[] = [];
  #batches = 0;

  constructor(plan: Plan, services: Services, options: RuntimeOptions, around: Surroundings) {
    this.#plan = plan;
    this.#host = around.host;
    this.#outages = around.outages;
    this.life = around.life;
    this.#runtime = createRuntime(plan, services, {
      ...options,
      claims: "alone",
      onFailure: (_shard, error) => void this.#failures.push(error),
      onBatch: () => void this.#batches++,
    });
  }

  /** Delivers all that is waiting. A test should not have to wait a tick for a watermark. */
  async deliver(): Promise<void> {
    const { stages } = this.#plan;
    if (!(await this.#pump(stages))) return;
    while (await this.#runtime.passWatermarks().catch(unlessFromOutage)) await this.#pump(stages);
  }

  /** Runs the tick, and delivers what that sent on or set free. */
  async tick(): Promise<void> {
    this.#failures = [];
    // A tick throws only its first failure, and an outage must not hide another shard's.
    await this.#runtime.tick().catch((first: unknown) => {
      [first, ...this.#failures].forEach(unlessFromOutage);
    });
    const held = new Set(this.#host.held);
    const isShuffle = (name: string): boolean => stageNamed(this.#plan, name).kind === "shuffle";
    await this.#pump(this.#plan.stages, (id) => isShuffle(id.stage) || held.has(shardName(id)));
  }

  async finish(): Promise<void> {
    const ended = new Set<string>();
    const end = async (stage: Stage, isReady: (name: string) => boolean): Promise<void> => {
      for (const shard of await this.#runtime.shardsOf(stage.name)) {
        if (ended.has(shardName(shard)) || !isReady(shardName(shard))) continue;
        await this.#runtime.drain(shard, { isEndOfInput: true });
        ended.add(shardName(shard));
      }
    };
    const { stages } = this.#plan;
    const { held } = this.#host;
    for (const stage of stages) {
      await this.#pump([stage]);
      // The end of one source's input is what frees those that wait for it.
      for (let before = -1; held.size > 0 && ended.size > before;) {
        before = ended.size;
        await this.#pump(stages);
        for (const source of stages.filter(({ kind }) => kind === "source")) {
          await end(source, (name) => !held.has(name));
        }
      }
      await end(stage, () => true);
    }
  }

  #pump(stages: readonly Stage[], isReading?: (shard: ShardId) => boolean): Promise<boolean> {
    return this.#host.pump(stages, (shard, events) => this.#invoke(shard, events), isReading);
  }

  async #invoke(shard: ShardId, events: readonly HubEvent[]): Promise<Outcome> {
    const { hub } = stageNamed(this.#plan, shard.stage);
    if (this.#outages.isUnreadable(hub, shard.partition)) return "later";
    const batchesBefore = this.#batches;
    const outcome = await this.#runtime.receive(shard, events).catch((error: unknown) => {
      if (hasCode(error, "SOURCE_HELD")) return "held";
      unlessFromOutage(error);
      return "later" as const;
    });
    if (outcome === "committed") return this.life.reach("before-host-checkpoint");
    return outcome === "held" && this.#batches > batchesBefore ? "held midway" : outcome;
  }
}

function unlessFromOutage(error: unknown): undefined {
  if (!isFromOutage(error)) throw error;
}
