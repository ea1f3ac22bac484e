import type { Refusal } from "../../errors.js";
import type { Services } from "../../ports/services.js";
import type { BatchInfo } from "../../ports/sink.js";
import type { Gauge } from "./gauge.js";
import type { Item, Origin } from "./item.js";
import type { KeptResults } from "./kept-results.js";
import type { StepState } from "./step-state.js";
import type { Touched } from "./touched.js";

/** A record, or an event that could not be made into one. */
export type Refused = Pick<Item, "origin"> &
  Partial<Pick<Item, "value" | "uid" | "timeMs" | "keyId">>;

/** Work that is to become dead letters without any user code seeing it. */
export interface SetAside {
  readonly refusal: Refusal;
  /** Whether an event or record is meant, by its uid. */
  includes(uid: string): boolean;
  /** The step whose firings are meant, if any are. */
  readonly firingsOf?: string | undefined;
  /** For a change: whether even deleting the row's old version is too dangerous. */
  readonly keepsOldVersion?: boolean | undefined;
  /** If given, nothing after this is taken, since later input may be just as harmful. */
  readonly last?: InputPlace;
}

/** An event of a shard's hub and, in a shuffle's chunk, the place of one record. */
export interface InputPlace {
  readonly sequenceNumber: number;
  readonly record?: number;
}

/** What every step knows about the batch that is being evaluated. */
export interface Evaluation {
  readonly batch: Omit<BatchInfo, "sink">;
  readonly services: Services;
  /**
   * When the source hubs were asked whether they had more, if they were. Idle time is counted
   * only that far, so a backlog is never taken for silence.
   */
  readonly seenUntilMs: number | undefined;
  /** The last slot that holds an event, or a record from across a shuffle. */
  readonly lastInputSlot: number;
  /** The paused steps, if the batch takes no input and is only for them. */
  readonly resumes: readonly string[];
  /** That of the step that is running. */
  readonly gauge: Gauge;
  readonly kept: KeptResults;
  /** For each asynchronous callback that has no limit of its own. */
  readonly callbackTimeoutMs: number;
  readonly setAside: SetAside | undefined;
  /** A step's state in this batch. One whose name starts with "$" gets it on first use. */
  stateOf(step: string): StepState;
  /** Undefined unless the step emits changes, and runs in this stage. */
  touchedBy(step: string): Touched | undefined;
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
