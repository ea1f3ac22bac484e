import { FAULTY_MS } from "../scenario.js";
import { nextReading } from "../workload.js";
import { START_MS } from "./scheduler.js";
import type { World } from "./world.js";

export interface Traffic {
  /** When each event is sent. */
  readonly timesMs: readonly number[];
  /** When the quiet spell ends, if there is one. */
  readonly wakeMs?: number;
}

const REPLAY_FROM_MS = START_MS - 3_600_000;

/** Sends the scenario's events to the source hubs. */
export class Producer {
  #replayedMs = REPLAY_FROM_MS;
  #turn = 0;

  constructor(private readonly world: World) {}

  start(): Traffic {
    const { scenario, scheduler } = this.world;
    const traffic = scenario.traffic === "scattered" ? this.#scattered() : this.#aroundQuiet();
    for (const atMs of traffic.timesMs) {
      scheduler.after(atMs, () => this.#send(atMs >= (traffic.wakeMs ?? Infinity)));
    }
    return traffic;
  }

  /** Events come in bursts, so that batches vary and partitions fall idle. */
  #scattered(): Traffic {
    const { scenario, random } = this.world;
    const timesMs: number[] = [];
    while (timesMs.length < scenario.events) {
      const lastMs = timesMs.at(-1);
      const isInBurst = lastMs !== undefined && random.chance(0.5);
      timesMs.push(
        isInBurst ? lastMs + random.pick([0, 300]) : random.between(0, FAULTY_MS - 6000),
      );
    }
    return { timesMs };
  }

  /** Perhaps a few events, then time enough for every partition to fall idle, and then the rest. */
  #aroundQuiet(): Traffic {
    const { scenario, random } = this.world;
    const timesMs = Array.from({ length: random.between(0, 2) }, () => random.between(0, 2000));
    const wakeMs = random.between(12_000, 30_000);
    const gapMs = random.pick([0, 50, 1000, 2500]);
    for (let atMs = wakeMs; timesMs.length < scenario.events; atMs += gapMs) timesMs.push(atMs);
    return { timesMs, wakeMs };
  }

  #send(isAfterQuiet: boolean): void {
    const { world } = this;
    const { scenario, random, scheduler } = world;
    const all = scenario.hubs.flatMap((hub) =>
      world.hub(hub).partitions.map((partition) => ({ hub, partition })),
    );
    const targets = all.filter(({ hub, partition }) => {
      if (scenario.mute === "partition 1") return partition !== "1";
      return !isAfterQuiet || hub !== scenario.mute;
    });
    // After the quiet they take turns, so that none of them falls idle again.
    const { hub, partition } = isAfterQuiet
      ? (targets[this.#turn++ % targets.length] as (typeof targets)[number])
      : random.pick(targets);
    const id = `${hub}/${partition}/${world.checkers.history.of(hub, partition).length}`;
    const nowMs = scenario.isReplay
      ? (this.#replayedMs += random.between(0, 9000))
      : scheduler.nowMs;
    const reading = nextReading(scenario, random, { id, hub, partition, nowMs });
    const body = JSON.stringify(reading) ?? "{not JSON";
    world.note("producer", `sends ${id} ${body.slice(0, 120)}`);
    world.enqueue(hub, partition, Buffer.from(body), reading);
  }
}
