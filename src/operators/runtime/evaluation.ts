import type { Services } from "../../ports/services.js";
import type { BatchInfo } from "../../ports/sink.js";
import type { Item, Origin } from "./item.js";

/** A record, or an event that could not be made into one. */
export type Refused = Pick<Item, "origin"> &
  Partial<Pick<Item, "value" | "uid" | "timeMs" | "keyId">>;

/** What every step knows about the batch that is being evaluated. */
export interface Evaluation {
  readonly batch: Omit<BatchInfo, "sink">;
  readonly services: Services;
  /**
   * When the source hubs were asked whether they had more, if they were. Idle time is counted
   * only that far, so a backlog is never taken for silence.
   */
  readonly seenUntilMs: number | undefined;
  /** Makes a dead letter, or throws if the error or the settings say that the shard must stop. */
  refuse(step: string, refused: Refused, error: unknown): void;
}

/** Gives uids to the rows that a step makes in one batch. */
export function uidMinter(step: string, { batch }: Evaluation): () => string {
  const { stage, partition, generation, batchId } = batch;
  const prefix = `${encodeURIComponent(step)}/${stage}/${partition}/${generation}/${batchId}/`;
  let ordinal = 0;
  return () => prefix + ordinal++;
}

/** The origin of rows that no single event made. */
export function shardOrigin({ batch }: Evaluation): Origin {
  const event = { sequenceNumber: -1, enqueuedAtMs: batch.batchTimeMs };
  return { source: batch.stage, partition: batch.partition, event };
}
