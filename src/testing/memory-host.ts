import type { ShardId } from "../log/paths.js";
import type { Stage } from "../pipeline/plan.js";
import type { HubEvent } from "../ports/hub.js";
import type { MemoryServices } from "./memory-services.js";

export type Invoke = (shard: ShardId, events: readonly HubEvent[]) => Promise<void>;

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
    for (let isQuiet = false; !isQuiet;) {
      isQuiet = true;
      for (const stage of stages) {
        const hub = this.services.hub(stage.hub);
        for (const partition of hub.partitions) {
          const name = `${stage.hub}/${partition}`;
          const events = hub.events(partition, this.#checkpoints.get(name) ?? 0, this.batchSize);
          const last = events.at(-1);
          if (last === undefined) continue;
          await invoke({ stage: stage.name, partition }, events);
          this.#checkpoints.set(name, last.sequenceNumber + 1);
          isQuiet = false;
        }
      }
    }
  }

  /** Every event that the hubs hold will be delivered again. */
  forgetCheckpoints(): void {
    this.#checkpoints.clear();
  }
}
