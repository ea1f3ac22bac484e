import { FAULTY_MS } from "../scenario.js";
import { bodyOf, nextReading } from "../workload.js";
import { START_MS } from "./scheduler.js";
import type { World } from "./world.js";

export interface Traffic {
  /** When each event is sent. */
  readonly timesMs: readonly number[];
  /** When the quiet spell ends, if there is one. */
  readonly wakeMs?: number;
}

interface Source {
  readonly hub: string;
  readonly partition: string;
}

const REPLAY_FROM_MS = START_MS - 3_600_000;

/** Sends the scenario's events to the source hubs. */
export class Producer {
  /** How far each replay has come. All partitions share one, but for one that runs away. */
  readonly #replayedMs = { shared: REPLAY_FROM_MS, runaway: REPLAY_FROM_MS };
  readonly #timesMs: number[] = [];
  #sent = 0;

  constructor(private readonly world: World) {}

  start(): Traffic {
    const { traffic } = this.world.scenario;
    const timesMs = this.#timesMs;
    if (traffic === "quiet spell") return { timesMs, wakeMs: this.#aroundQuiet() };
    if (traffic === "runaway") this.#runaway();
    else this.#scattered();
    return { timesMs };
  }

  /** Events come in bursts, so that batches vary and partitions fall idle. */
  #scattered(): void {
    const { scenario, random } = this.world;
    while (this.#timesMs.length < scenario.events) {
      const lastMs = this.#timesMs.at(-1);
      const isInBurst = lastMs !== undefined && random.chance(0.5);
      const atMs = isInBurst ? lastMs + random.pick([0, 300]) : random.between(0, FAULTY_MS - 6000);
      this.#schedule(atMs, (sources) => random.pick(sources));
    }
  }

  /** Perhaps a few events, then time enough for every partition to fall idle, and then the rest. */
  #aroundQuiet(): number {
    const { scenario, random } = this.world;
    for (let early = random.between(0, 2); early > 0; early--) {
      this.#schedule(random.between(0, 2000), (sources) => random.pick(sources));
    }
    const wakeMs = random.between(12_000, 30_000);
    const { gapMs } = scenario;
    // They take turns, so that none of them falls idle again.
    for (let turn = 0; this.#timesMs.length < scenario.events; turn++) {
      this.#schedule(wakeMs + turn * gapMs, (sources) => {
        const awake = sources.filter(({ hub }) => hub !== scenario.mute);
        if (turn < scenario.oversleeps && awake.length > 1) awake.pop();
        return awake[turn % awake.length] as Source;
      });
    }
    return wakeMs;
  }

  /** One partition has most events at once. The other's cover the same times, and come at leisure. */
  #runaway(): void {
    const { scenario, random } = this.world;
    const fast = random.between(0, 1);
    for (let slow = random.between(0, 3); slow > 0; slow--) {
      this.#schedule(random.between(0, 40_000), (sources) => sources.at(fast - 1) as Source);
    }
    const gapMs = Math.min(scenario.gapMs, 1000);
    for (
      let atMs = random.between(0, 15_000);
      this.#timesMs.length < scenario.events;
      atMs += gapMs
    ) {
      this.#schedule(atMs, (sources) => sources.at(-fast) as Source, "runaway");
    }
  }

  #schedule(
    atMs: number,
    choose: (sources: Source[]) => Source,
    replay: "shared" | "runaway" = "shared",
  ): void {
    const { world } = this;
    const { scenario, random, scheduler } = world;
    this.#timesMs.push(atMs);
    scheduler.after(atMs, () => {
      const sources = scenario.hubs
        .flatMap((hub) => world.hub(hub).partitions.map((partition) => ({ hub, partition })))
        .filter(({ partition }) => scenario.mute !== `partition ${partition}`);
      const nowMs = scenario.isReplay
        ? (this.#replayedMs[replay] += random.between(0, scenario.hasHotKey ? 2000 : 9000))
        : scheduler.nowMs;
      this.#send(choose(sources), nowMs);
    });
  }

  #send({ hub, partition }: Source, nowMs: number): void {
    const { world } = this;
    const id = `${hub}/${partition}/${world.checkers.history.of(hub, partition).length}`;
    const { deadly } = world.scenario;
    const index = this.#sent++;
    const kills = deadly?.index === index ? deadly.kills : undefined;
    const reading = nextReading(world.scenario, world.random, {
      id,
      hub,
      partition,
      index,
      nowMs,
      kills,
    });
    const body = bodyOf(world.scenario, reading);
    world.note("producer", `sends ${id} ${body.replace(/"padding":"[^"]*"/, '"padding":"..."')}`);
    world.enqueue(hub, partition, Buffer.from(body), reading);
  }
}
