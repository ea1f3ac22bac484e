import type { ShardId } from "../log/paths.js";
import type { Stage } from "../pipeline/plan.js";
import type { HubEvent } from "../ports/hub.js";
import type { MemoryHub } from "./memory-hub.js";
import type { MemoryServices } from "./memory-services.js";

/** After "later", the partition is not checkpointed, and waits for the next pump. */
export type Invoke = (shard: ShardId, events: readonly HubEvent[]) => Promise<"later" | void>;

/** Plays the Functions host for hubs in memory: it invokes, and checkpoints after each success. */
export class MemoryHost {
  /** Each partition's next sequence number. */
  readonly #checkpoints = new Map<string, number>();

  constructor(
    private readonly services: MemoryServices,
    private readonly batchSize: number,
  ) {}

  /** Delivers until these stages have nothing new. Partitions take turns, as they would overlap. */
  async pump(stages: readonly Stage[], invoke: Invoke): Promise<void> {
    const putOff = new Set<string>();
    for (let isQuiet = false; !isQuiet;) {
      isQuiet = true;
      for (const stage of stages) {
        const hub = this.services.hub(stage.hub);
        for (const partition of hub.partitions) {
          const name = `${hub.name}/${partition}`;
          if (putOff.has(name)) continue;
          const events = hub.events(partition, this.#checkpoints.get(name) ?? 0, this.batchSize);
          const last = events.at(-1);
          if (last === undefined) continue;
          const outcome = await invoke({ stage: stage.name, partition }, events);
          if (outcome === "later") putOff.add(name);
          else this.#checkpoints.set(name, last.sequenceNumber + 1);
          isQuiet = false;
        }
      }
    }
  }

  /** Checkpoints past the events that are waiting, without delivering them. */
  skipToEnd(hub: MemoryHub, partition: string): void {
    const last = hub.events(partition).at(-1);
    if (last) this.#checkpoints.set(`${hub.name}/${partition}`, last.sequenceNumber + 1);
  }

  /** Every event that the hubs hold will be delivered again. */
  forgetCheckpoints(): void {
    this.#checkpoints.clear();
  }
}
