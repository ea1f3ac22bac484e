import type { Reading } from "../workload.js";

export interface PastEvent {
  readonly body: Uint8Array;
  readonly enqueuedAtMs: number;
  /** Undefined for a chunk, and for an event that is not JSON. */
  readonly reading?: Reading | undefined;
  gone?: "expired" | "compacted";
}

/** Every event that a hub ever held, by stage and partition, indexed by sequence number. */
export class HubHistory {
  readonly #partitions = new Map<string, PastEvent[]>();

  of(stage: string, partition: string): PastEvent[] {
    const name = `${stage}/${partition}`;
    const events = this.#partitions.get(name) ?? [];
    this.#partitions.set(name, events);
    return events;
  }
}

export function isShuffle(stage: string): boolean {
  return stage.startsWith("shuffle-");
}
