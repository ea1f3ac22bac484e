import type { Received } from "../engine/commit/held-invocation.js";
import { type ShardId, shardName } from "../log/paths.js";
import type { Stage } from "../pipeline/plan.js";
import type { HubEvent } from "../ports/hub.js";
import type { MemoryHub } from "./memory-hub.js";
import type { MemoryServices } from "./memory-services.js";

/**
 * After "later" the partition is not checkpointed, and waits for the next pump. After "held" it is
 * tried again whenever another has moved, as if its invocation had waited. "held midway" is itself
 * such a move.
 */
export type Outcome = Received | "held midway" | "later" | void;

export type Invoke = (shard: ShardId, events: readonly HubEvent[]) => Promise<Outcome>;

/** Plays the Functions host for hubs in memory: it invokes, and checkpoints after each success. */
export class MemoryHost {
  /** Each partition's next sequence number. */
  readonly #checkpoints = new Map<string, number>();
  readonly #held = new Set<string>();

  constructor(
    private readonly services: MemoryServices,
    private readonly batchSize: number,
  ) {}

  /** The names of the shards whose last invocation was held. */
  get held(): ReadonlySet<string> {
    return this.#held;
  }

  /**
   * Delivers until these stages have nothing new, and gives whether they had any. Partitions take
   * turns, as they would overlap. `isReading` can leave some out.
   */
  async pump(
    stages: readonly Stage[],
    invoke: Invoke,
    isReading: (shard: ShardId) => boolean = () => true,
  ): Promise<boolean> {
    const putOff = new Set<string>();
    let hasInvoked = false;
    for (let isQuiet = false; !isQuiet;) {
      isQuiet = true;
      for (const stage of stages) {
        const hub = this.services.hub(stage.hub);
        for (const partition of hub.partitions) {
          const name = `${hub.name}/${partition}`;
          const shard = { stage: stage.name, partition };
          if (putOff.has(name) || !isReading(shard)) continue;
          this.#held.delete(shardName(shard));
          const events = hub.events(partition, this.#checkpoints.get(name) ?? 0, this.batchSize);
          const last = events.at(-1);
          if (last === undefined) continue;
          const outcome = await invoke(shard, events);
          if (outcome === "later") putOff.add(name);
          else if (outcome === "held" || outcome === "held midway")
            this.#held.add(shardName(shard));
          else this.#checkpoints.set(name, last.sequenceNumber + 1);
          isQuiet &&= outcome === "held";
          hasInvoked = true;
        }
      }
    }
    return hasInvoked;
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
