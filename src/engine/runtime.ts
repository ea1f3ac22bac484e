import { hasCode, isOrderlyPause, OnceflowError } from "../errors.js";
import { stageIn } from "../log/manifest.js";
import { type ShardAddress, type ShardId, shardIdOf } from "../log/paths.js";
import type { Head } from "../log/records.js";
import type { Plan, Stage } from "../pipeline/plan.js";
import { timePathsOf } from "../pipeline/time-paths.js";
import type { HubEvent } from "../ports/hub.js";
import type { Services } from "../ports/services.js";
import { Turns } from "../async/turns.js";
import { addressesOf, type PipelineContext, shardContextOf, stageNamed } from "./context.js";
import { type Deployed, Deployment, RECHECK_MS } from "./deploy/deployment.js";
import { meetOrWait, type Received } from "./commit/held-invocation.js";
import type { Demand } from "./commit/demand.js";
import { cleanUpOldGenerations } from "./deploy/old-generations.js";
import { pipelineContextOf, type RuntimeOptions } from "./pipeline-context.js";
import type { ListedLetter } from "./dead-letters/reentry.js";
import { Shard, shuttingDown } from "./commit/shard.js";
import { stopped } from "./deploy/stop-marker.js";
import { ShardWatch } from "./tick/shard-watch.js";
import { Ticker } from "./tick/ticker.js";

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
  readonly #ticker: Ticker;
  #sweptAtMs = -Infinity;
  #cleanedAtMs: number | undefined;
  #isClosing = false;

  constructor(plan: Plan, services: Services, options: RuntimeOptions = {}) {
    this.#context = pipelineContextOf(plan, services, options);
    this.#deployment = new Deployment(this.#context, !options.isTool);
    this.#options = options;
    this.#ticker = new Ticker(this.#context, {
      addressesOf: (stage) => this.#addressesOf(stage),
      withWatch: (id, visit) =>
        this.#withShard(id, ({ watch }, deployed) => visit(watch, deployed)),
      afterVisits: () => this.#cleanUpNowAndThen(),
    });
  }

  /**
   * Resolves once the events are committed and delivered, unless the shard is held for longer than
   * `waitMs`. After a throw, call it again.
   */
  async receive(
    id: ShardId,
    events: readonly HubEvent[],
    {
      waitMs = 0,
      ...how
    }: Pick<Demand, "hasNoGaps" | "stopAtMs"> & { readonly waitMs?: number } = {},
  ): Promise<Received> {
    const through = events.reduce((last, event) => Math.max(last, event.sequenceNumber), -1);
    const received = await this.#withShard(id, ({ shard }, deployed) =>
      meetOrWait(shard, { ...how, deployed, delivered: events, through }, waitMs),
    );
    return received ?? "committed";
  }

  /**
   * Does the work that no event will bring. It visits every shard, then throws if any failed.
   * Visits that outlast `waitMs` go on, and the next tick waits for them and reports on them.
   */
  tick({ waitMs }: { readonly waitMs?: number } = {}): Promise<void> {
    return this.#ticker.tick(waitMs);
  }

  /**
   * For a host whose clock stands still: takes watermarks across the shuffles, which otherwise
   * may take a tick. Gives whether that made a batch, whose chunks may then move them further.
   */
  async passWatermarks(): Promise<boolean> {
    const { plan, lookout } = this.#context;
    const began = lookout.now();
    for (const stage of plan.stages.filter((s) => timePathsOf(plan).incoming(s).length > 0)) {
      const { manifest } = await this.#deployment.current();
      let hasWorked = false;
      for (const id of addressesOf(plan, manifest, stage).map(shardIdOf)) {
        if (await this.#withShard(id, ({ watch }, d) => watch.hearNews(d, began))) hasWorked = true;
      }
      if (hasWorked) return true;
    }
    return false;
  }

  /** Every shard of a stage, creating the pipeline's log if this is its first use. */
  async shardsOf(stage: string): Promise<ShardId[]> {
    return (await this.#addressesOf(stageNamed(this.#context.plan, stage))).map(shardIdOf);
  }

  /** The last head that this process has seen of a shard's log. */
  headOf(address: ShardAddress): Head | undefined {
    return this.#context.lookout.seen(address)?.tail.head;
  }

  /** For tools: has a shard read what its hub holds, whatever the trigger has or has not brought. */
  async drain(
    id: ShardId,
    how: Pick<Demand, "acceptsLoss" | "isEndOfInput" | "stopAtMs" | "setAside"> & {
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

  /** For when `close` takes too long: cancels the deliveries, which the next process finishes. */
  abandon(): Promise<void> {
    return this.#context.sinks.abandon();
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

  #addressesOf(stage: Stage): Promise<ShardAddress[]> {
    return this.#withManifest(async () => {
      const { manifest } = await this.#deployment.forStage(stage, true);
      return addressesOf(this.#context.plan, manifest, stage);
    });
  }

  #withShard<T>(
    id: ShardId,
    work: (kept: Kept, deployed: Deployed) => Promise<T>,
  ): Promise<T | undefined> {
    const stage = stageNamed(this.#context.plan, id.stage);
    const isListed = ({ manifest }: Deployed): boolean =>
      stageIn(manifest, id.stage).partitions.includes(id.partition);
    return this.#withManifest(async () => {
      let deployed = await this.#deployment.forStage(stage, false);
      if (!isListed(deployed)) deployed = await this.#deployment.forStage(stage, true);
      // Keys never hash to a partition that a shuffle hub gained later, so nothing there is ours.
      if (!isListed(deployed) && stage.kind === "shuffle") return undefined;
      if (!isListed(deployed)) throw unknownPartition(stage, id.partition);
      if (this.#isClosing) throw shuttingDown(`pipeline "${this.#context.plan.name}"`);
      return work(this.#kept(deployed.manifest.generation, id), deployed);
    }).catch((error: unknown) => {
      if (!isOrderlyPause(error)) this.#options.onFailure?.(id, error);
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
      const watch = new ShardWatch(shard, this.#largeShards, () => this.#deployment.isStopped());
      this.#shards.set(name, (kept = { shard, watch }));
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
