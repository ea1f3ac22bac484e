import { createRuntime, type Runtime } from "../../../src/engine/runtime.js";
import type { ShardId } from "../../../src/log/paths.js";
import type { Plan } from "../../../src/pipeline/plan.js";
import type { HubEvent } from "../../../src/ports/hub.js";
import { planFor } from "../pipelines.js";
import { Process } from "./process.js";
import { servicesOf } from "./services.js";
import { sharedSurroundings, surroundingsOf } from "./surroundings.js";
import type { World } from "./world.js";

export interface Instance {
  readonly process: Process;
  readonly runtime: Runtime;
  /** The ticks whose visits may still be under way, each as the function that ends its call. */
  readonly ticks: Set<() => void>;
}

/** One instance's reader of one partition. */
interface Listener {
  readonly instance: Instance;
  readonly shard: ShardId;
  next: number;
  isBusy: boolean;
}

const TICK_WAIT_SHARE = 0.8;

const nameOf = ({ stage, partition }: ShardId): string => `${stage}/${partition}`;

/** The Functions host: it keeps instances running, shares out partitions, invokes and ticks. */
export class Host {
  /** The version of the code that new processes run. */
  code = 1;
  instances: Instance[] = [];
  onError: (error: unknown, process: Process, shard?: ShardId) => void = () => undefined;
  readonly #world: World;
  readonly #plans: Plan[] = [];
  readonly #checkpoints = new Map<string, number>();
  #listeners: Listener[] = [];
  #started = 0;
  #downUntilMs = 0;

  constructor(world: World) {
    this.#world = world;
    world.onEnqueued = (stage, partition) => {
      for (const listener of this.#listenersOf({ stage, partition })) this.#wake(listener);
    };
  }

  get plan(): Plan {
    const world = this.#world;
    return (this.#plans[this.code] ??= planFor(
      world.scenario,
      this.code,
      sharedSurroundings(world),
    ));
  }

  /** Callbacks that wait, kill or write must know their process. */
  planOf(process: Process): Plan {
    const { scenario } = this.#world;
    const isShared = scenario.calls === "none" && !scenario.deadly && !scenario.feed;
    return isShared ? this.plan : planFor(scenario, process.code, surroundingsOf(process));
  }

  get shards(): ShardId[] {
    return this.plan.stages.flatMap(({ name }) =>
      this.#world.hub(name).partitions.map((partition) => ({ stage: name, partition })),
    );
  }

  start(): void {
    const { scenario, scheduler, random } = this.#world;
    while (this.instances.length < scenario.instances) this.#startInstance();
    this.balance();
    const tickForEver = (): void => {
      if (scenario.ticksEverywhere) {
        // Timers share a schedule, but do not fire at quite the same moment.
        for (const one of this.instances)
          one.process.after(random.between(0, 200), () => this.tick(one));
      } else {
        this.tick();
      }
      scheduler.after(scenario.tickIntervalMs, tickForEver);
    };
    scheduler.after(random.between(0, scenario.tickIntervalMs), tickForEver);
  }

  tick(instance = this.#anyAwake()): void {
    if (instance === undefined) return;
    this.#world.note(instance.process.name, "ticks");
    const { process, runtime, ticks } = instance;
    const { scheduler, scenario } = this.#world;
    const waitMs = TICK_WAIT_SHARE * scenario.tickIntervalMs;
    const givesUpAtMs = scheduler.nowMs + waitMs;
    const awaited = [...ticks.add(process.manifests.beginCall())];
    void runtime
      .tick({ waitMs })
      .catch((error) => this.onError(error, process))
      .then(() => {
        // Slow visits outlast their tick. One that ends early has seen the end of all before it.
        if (scheduler.nowMs >= givesUpAtMs) return;
        for (const end of awaited) if (ticks.delete(end)) end();
      });
  }

  /** Gives a listener to each partition that has none. */
  balance(): void {
    for (const shard of this.shards) if (this.#listenersOf(shard).length === 0) this.listen(shard);
  }

  /** Starts another reader from the host checkpoint. Those that were there go on for a while. */
  listen(shard: ShardId, overlapMs = 0): void {
    const instance = this.#anyAwake();
    if (instance === undefined) return;
    const former = this.#listenersOf(shard);
    const next = this.#checkpoints.get(nameOf(shard)) ?? 0;
    const listener = { instance, shard, next, isBusy: false };
    this.#listeners.push(listener);
    this.#wake(listener);
    if (former.length === 0) return;
    this.#world.scheduler.after(overlapMs, () => {
      this.#listeners = this.#listeners.filter((other) => !former.includes(other));
    });
  }

  moveCheckpointBack(shard: ShardId): void {
    const name = nameOf(shard);
    this.#checkpoints.set(name, this.#world.random.between(0, this.#checkpoints.get(name) ?? 0));
    this.listen(shard);
  }

  /** Lets the instance finish its work in hand, as a host does that is told to stop. */
  shutDown({ process, runtime }: Instance): void {
    process.after(0, () => void runtime.close().then(() => process.crash(), this.#world.fail));
    this.#world.scheduler.after(5000, () => process.crash());
  }

  /** Every instance ends at once, and none starts for this long. */
  stopFor(ms: number): void {
    this.#downUntilMs = Math.max(this.#downUntilMs, this.#world.scheduler.nowMs + ms);
    for (const { process } of this.instances) process.crash();
  }

  #restartInstance(): void {
    const { scheduler, random } = this.#world;
    const downMs = Math.max(0, this.#downUntilMs - scheduler.nowMs);
    scheduler.after(downMs + random.between(100, 4000), () => {
      if (scheduler.nowMs < this.#downUntilMs) return this.#restartInstance();
      this.#startInstance();
      this.balance();
    });
  }

  #startInstance(): void {
    const world = this.#world;
    const process = new Process(world, `app${++this.#started}.v${this.code}`, this.code);
    const runtime = createRuntime(this.planOf(process), servicesOf(process), {
      claims: world.scenario.claims,
      limits: world.scenario.limits,
      onFailure: (shard, error) => this.onError(error, process, shard),
      onBatch({ generation, stage, partition, batchId, isReplay }) {
        if (isReplay) world.count("batch resent");
        else if (process.unconfirmed.has(`${generation}/${stage}/${partition}/${batchId}`)) {
          world.count("own append found after a lost response");
        }
      },
    });
    const instance: Instance = { process, runtime, ticks: new Set() };
    this.instances.push(instance);
    process.onCrash = () => {
      this.instances = this.instances.filter((other) => other !== instance);
      this.#listeners = this.#listeners.filter((listener) => listener.instance !== instance);
      this.#restartInstance();
    };
    // Its ownership runs out while it is frozen, and it learns so only some time after it wakes.
    process.onPause = () =>
      world.scheduler.after(world.random.between(100, 3000), () => {
        for (const { shard } of this.#listeners.filter((one) => one.instance === instance)) {
          if (process.isPaused) this.listen(shard, world.random.between(0, 50_000));
        }
      });
  }

  #anyAwake(): Instance | undefined {
    const awake = this.instances.filter(({ process }) => !process.isPaused);
    return awake.length > 0 ? this.#world.random.pick(awake) : undefined;
  }

  #listenersOf({ stage, partition }: ShardId): Listener[] {
    return this.#listeners.filter(
      (l) => l.shard.stage === stage && l.shard.partition === partition,
    );
  }

  #wake(listener: Listener): void {
    const world = this.#world;
    const { random } = world;
    const { shard, instance } = listener;
    if (listener.isBusy) return;
    listener.isBusy = true;
    instance.process.after(random.between(1, random.pick([50, 50, 2000])), () => {
      const size = random.pick([1, 2, 3, 100, 100]);
      const events = world.hub(shard.stage).events(shard.partition, listener.next, size);
      if (events.length > 0) this.#invoke(listener, events, 0);
      else listener.isBusy = false;
    });
  }

  #invoke(listener: Listener, events: HubEvent[], failures: number): void {
    const world = this.#world;
    const { shard, instance } = listener;
    const { process, runtime } = instance;
    if (!this.#listeners.includes(listener)) return;
    const through = events.at(-1)?.sequenceNumber as number;
    const what = `${nameOf(shard)} ${events[0]?.sequenceNumber} to ${through}`;
    const moveOn = (): void => {
      this.#checkpoints.set(nameOf(shard), (listener.next = through + 1));
      listener.isBusy = false;
      if (world.hub(shard.stage).events(shard.partition, listener.next, 1)[0]) this.#wake(listener);
    };
    if (world.mayInject("skipped batch") && world.random.chance(0.2)) {
      world.injected("skipped batch", what);
      return moveOn();
    }
    world.note(process.name, `is invoked with ${what}`);
    world.checkers.progress.invoked(nameOf(shard), process.name, world.scheduler.nowMs);
    const endCall = process.manifests.beginCall();
    const receiving = runtime.receive(shard, events, { waitMs: world.scenario.holdWaitMs });
    receiving.finally(endCall).then(
      (outcome) => {
        if (process.isDead) return;
        world.note(process.name, `succeeds with ${what}: ${outcome}`);
        if (outcome === "held") world.count("held events left in the hub");
        else world.check(() => world.checkers.acknowledged(shard, through));
        moveOn();
      },
      (error) => {
        this.onError(error, process, shard);
        const backOffMs = Math.min(500 * 2 ** failures, 8000);
        process.after(backOffMs, () => this.#invoke(listener, events, failures + 1));
      },
    );
  }
}
