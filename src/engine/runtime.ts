import { hasCode, messageOf, OnceflowError } from "../errors.js";
import { stageIn } from "../log/manifest.js";
import { type ShardId, shardLabel } from "../log/paths.js";
import type { Plan, Stage } from "../pipeline/plan.js";
import type { HubEvent } from "../ports/hub.js";
import type { Services } from "../ports/services.js";
import { mapConcurrently } from "../values/concurrency.js";
import { withTimeLimit } from "../values/time-limit.js";
import { Turns } from "../values/turns.js";
import { type PipelineContext, shardContextOf, stageNamed } from "./context.js";
import { type Deployed, Deployment, RECHECK_MS } from "./deployment.js";
import type { Demand } from "./next-record.js";
import { cleanUpOldGenerations } from "./old-generations.js";
import { pipelineContextOf, type RuntimeOptions } from "./pipeline-context.js";
import type { ListedLetter } from "./redrive.js";
import { Shard, shuttingDown } from "./shard.js";
import { stopped } from "./stop-marker.js";
import { ShardWatch } from "./tick.js";

const SHARDS_AT_ONCE = 8;
/** One stuck sink must not keep the tick from the other shards. */
const TICK_LIMIT_MS = 60_000;
/** A shard unused for this long has probably moved to another instance. */
const UNLOAD_AFTER_MS = 10 * 60_000;

const CLEAN_UP_INTERVAL_MS = 6 * 3_600_000;

interface Kept {
  readonly shard: Shard;
  readonly watch: ShardWatch;
}

export function createRuntime(plan: Plan, services: Services, options?: RuntimeOptions): Runtime {
  return new Runtime(plan, services, options);
}

/** One pipeline in one process. It does no I/O until it is used. */
export class Runtime {
  readonly #context: PipelineContext;
  readonly #deployment: Deployment;
  readonly #options: RuntimeOptions;
  readonly #shards = new Map<string, Kept>();
  readonly #largeShards = new Turns();
  #sweptAtMs = -Infinity;
  #cleanedAtMs: number | undefined;
  #isClosing = false;

  constructor(plan: Plan, services: Services, options: RuntimeOptions = {}) {
    this.#context = pipelineContextOf(plan, services, options);
    this.#deployment = new Deployment(this.#context, !options.isTool);
    this.#options = options;
  }

  /** Resolves once the events are committed and delivered. After a throw, call it again. */
  async receive(
    id: ShardId,
    events: readonly HubEvent[],
    how: Pick<Demand, "hasNoGaps"> = {},
  ): Promise<void> {
    const through = events.reduce((last, event) => Math.max(last, event.sequenceNumber), -1);
    await this.#withShard(id, ({ shard }, deployed) =>
      shard.meet({ ...how, deployed, delivered: events, through }),
    );
  }

  /** Does the work that no event will bring. It visits every shard, then throws if any failed. */
  async tick(): Promise<void> {
    const { plan, services } = this.#context;
    const failures: unknown[] = [];
    const ids: ShardId[] = [];
    for (const stage of plan.stages) {
      await this.#shardsOf(stage).then(
        (found) => ids.push(...found),
        (error: unknown) => failures.push(error),
      );
    }
    await mapConcurrently(ids, SHARDS_AT_ONCE, (id) => {
      const what = `the tick on ${shardLabel({ pipeline: plan.name, ...id })}`;
      const visit = (): Promise<void> => this.#withShard(id, ({ watch }, d) => watch.visit(d));
      return withTimeLimit(services.clock, TICK_LIMIT_MS, what, visit).catch((error: unknown) => {
        failures.push(error);
      });
    });
    await this.#cleanUpNowAndThen().catch((error: unknown) => failures.push(error));
    for (const error of new Set(failures.slice(1).map(messageOf))) {
      services.logger.error("The tick failed on another shard too", { error });
    }
    if (failures.length > 0) throw failures[0];
  }

  /** Every shard of a stage, creating the pipeline's log if this is its first use. */
  shardsOf(stage: string): Promise<ShardId[]> {
    return this.#shardsOf(stageNamed(this.#context.plan, stage));
  }

  /** For tools: has a shard read what its hub holds, whatever the trigger has or has not brought. */
  async drain(
    id: ShardId,
    how: Pick<Demand, "acceptsLoss" | "isEndOfInput" | "stopAtMs"> & {
      readonly atMostThrough?: number;
    } = {},
  ): Promise<void> {
    await this.#withShard(id, async ({ shard }, deployed) => {
      const { lastSequenceNumber } = await shard.context.hub.describePartition(id.partition);
      const through = Math.min(lastSequenceNumber, how.atMostThrough ?? Infinity);
      await shard.meet({ ...how, deployed, delivered: [], through, readsFirst: true });
    });
  }

  /** For tools: puts a shard's dead letters back where they were refused, each at most once. */
  async redrive(id: ShardId, redriven: readonly ListedLetter[]): Promise<void> {
    await this.#withShard(id, ({ shard }, deployed) =>
      shard.meet({ deployed, delivered: [], through: -1, readsFirst: true, redriven }),
    );
  }

  /** Lets each batch in flight finish, and starts no other. */
  async close(): Promise<void> {
    this.#isClosing = true;
    await Promise.allSettled([...this.#shards.values()].map(({ shard }) => shard.rest()));
    await this.#context.sinks.close();
  }

  async #cleanUpNowAndThen(): Promise<void> {
    const nowMs = this.#context.services.clock.now();
    if (
      nowMs - (this.#cleanedAtMs ??= nowMs - CLEAN_UP_INTERVAL_MS + RECHECK_MS) <
      CLEAN_UP_INTERVAL_MS
    )
      return;
    this.#cleanedAtMs = nowMs;
    const { manifest } = await this.#deployment.current();
    // A replay stops the pipeline while it reads the generation before.
    if (await this.#deployment.isStopped()) return;
    await cleanUpOldGenerations(this.#context, manifest.generation);
  }

  #shardsOf(stage: Stage): Promise<ShardId[]> {
    return this.#withManifest(async () => {
      const { manifest } = await this.#deployment.forStage(stage, true);
      const { partitions } = stageIn(manifest, stage.name);
      return partitions.map((partition) => ({ stage: stage.name, partition }));
    });
  }

  #withShard(id: ShardId, work: (kept: Kept, deployed: Deployed) => Promise<void>): Promise<void> {
    const stage = stageNamed(this.#context.plan, id.stage);
    const isListed = ({ manifest }: Deployed): boolean =>
      stageIn(manifest, id.stage).partitions.includes(id.partition);
    return this.#withManifest(async () => {
      let deployed = await this.#deployment.forStage(stage, false);
      if (!isListed(deployed)) deployed = await this.#deployment.forStage(stage, true);
      // Keys never hash to a partition that a shuffle hub gained later, so nothing there is ours.
      if (!isListed(deployed) && stage.kind === "shuffle") return;
      if (!isListed(deployed)) throw unknownPartition(stage, id.partition);
      if (this.#isClosing) throw shuttingDown(`pipeline "${this.#context.plan.name}"`);
      await work(this.#kept(deployed.manifest.generation, id), deployed);
    }).catch((error: unknown) => {
      if (!hasCode(error, "STOPPED", "SHUTTING_DOWN")) this.#options.onFailure?.(id, error);
      throw error;
    });
  }

  /** Most things that stop a shard are also what a reset or a deployment looks like from here. */
  async #withManifest<T>(work: () => Promise<T>): Promise<T> {
    if (this.#isClosing) throw shuttingDown(`pipeline "${this.#context.plan.name}"`);
    for (let { etag } = (await this.#deployment.current()).manifest; ;) {
      try {
        return await work();
      } catch (error) {
        if (!hasCode(error) || error.remedy === "retry") throw error;
        const { manifest } = await this.#deployment.reread();
        if (manifest.etag === etag) throw error;
        etag = manifest.etag;
      }
    }
  }

  #kept(generation: number, id: ShardId): Kept {
    this.#sweep(generation);
    const name = `${generation}/${id.stage}/${id.partition}`;
    let kept = this.#shards.get(name);
    if (kept === undefined) {
      const shard = new Shard(shardContextOf(this.#context, generation, id), () =>
        this.#reasonToRest(),
      );
      this.#shards.set(name, (kept = { shard, watch: new ShardWatch(shard, this.#largeShards) }));
    }
    return kept;
  }

  async #reasonToRest(): Promise<OnceflowError | undefined> {
    const where = `pipeline "${this.#context.plan.name}"`;
    const isStopped = !this.#options.isTool && (await this.#deployment.isStopped());
    return this.#isClosing ? shuttingDown(where) : isStopped ? stopped(where) : undefined;
  }

  #sweep(generation: number): void {
    const nowMs = this.#context.services.clock.now();
    if (nowMs - this.#sweptAtMs < RECHECK_MS) return;
    this.#sweptAtMs = nowMs;
    for (const [name, { shard }] of this.#shards) {
      if (shard.isBusy) continue;
      if (shard.context.address.generation < generation) this.#shards.delete(name);
      else if (nowMs - shard.usedAtMs > UNLOAD_AFTER_MS) shard.unload();
    }
  }
}

function unknownPartition({ hub, connection }: Stage, partition: string): OnceflowError {
  return new OnceflowError(
    "INVALID_TRIGGER",
    `events came from partition "${partition}", which hub "${hub}" does not have. Check that the ` +
      `trigger reads the hub that the setting ${connection} names.`,
  );
}
