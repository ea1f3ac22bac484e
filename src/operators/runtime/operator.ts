import type { StepShape } from "../../log/step-data.js";
import type { RowIdentity } from "../../ports/sink.js";
import type { Item } from "./item.js";
import type { Columns } from "../stateful/reducer.js";
import type { StepState } from "./step-state.js";

export type KeyedItem = Item & { readonly keyId: string };

/** A row that a stateful step makes. */
export interface NewRow {
  readonly keyId: string;
  readonly timeMs: number;
  readonly identity?: RowIdentity;
  /** The record whose arrival made the row, if one did. */
  readonly cause?: Item;
}

/** What the engine gives an operator. */
export interface StepContext {
  readonly state: StepState;
  readonly watermarkMs: number;
  /** The batch's time, by the clock. */
  readonly nowMs: number;
  /** The watermark that this record's lateness is judged against. */
  watermarkFor(item: Item): number;
  emit(row: NewRow, value: unknown): void;
  /** Emits a record as it came, with its own uid. */
  pass(item: Item): void;
  late(item: Item, reason: string): void;
  /** Makes a dead letter of a row that user code failed to make. */
  refuse(row: NewRow, value: unknown, error: unknown): void;
}

/**
 * The logic of one stateful step on one shard. It may keep indexes of its state in memory: it
 * builds them when it is created, and it is thrown away if a batch does not commit.
 */
export interface Operator {
  /** Throwing refuses the record, and must leave the state as it was. */
  onItem(item: KeyedItem, port: number): void;
  /** Called between records, so it must be cheap when nothing is due. */
  onWatermark?(watermarkMs: number): void;
  onBatchEnd?(): void;
  /** Set while rows wait for the batch's end: later steps must stay at this watermark. */
  readonly heldAtMs?: number | undefined;
  /** The least watermark at which the step would emit without more input. */
  nextEmitMs?(): number;
  /** Set if all that is due then is to forget state, so that later steps need not wait for it. */
  readonly onlyForgets?: boolean;
  /** The earliest clock time at which `onBatchEnd` has work. */
  nextClockMs?(): number;
}

export type Migrate = (stored: never, fromVersion: number, side: never) => unknown;

/** One stored cell, on its way from an older version of the step. */
export interface OldCell {
  readonly bucket: string;
  readonly value: unknown;
  readonly shape: StepShape;
  /** Runs the user's `migrate` on the part of the cell that is theirs. */
  migrate(stored: unknown, side?: string): unknown;
}

export interface StepDefinition extends Omit<StepShape, "version"> {
  /** If the step aggregates. With them, a tool can show the rows that its state would give. */
  readonly aggregates?: Columns;
  readonly canRefuseLate: boolean;
  /** How far before its watermark the step may still emit. */
  readonly holdBackMs: number;
  /** The least watermark above this one that can give the step work. Absent if none ever does. */
  readonly nextDueAfter?: ((watermarkMs: number) => number) | undefined;
  /** How many cells one record can add to the state, if more than one. */
  readonly cellsPerRecord?: number;
  create(context: StepContext): Operator;
  migrateCell(cell: OldCell): unknown;
}

/** For a step whose work can fall due at any time. */
export function anyLaterTime(watermarkMs: number): number {
  return watermarkMs + 1;
}

export function isoOf(timeMs: number): string {
  return Number.isFinite(timeMs) ? new Date(timeMs).toISOString() : "the end of the input";
}

export function behindWatermark(item: Item, watermarkMs: number): string {
  return `its time ${isoOf(item.timeMs)} is before the watermark, ${isoOf(watermarkMs)}`;
}
