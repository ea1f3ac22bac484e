import type { StateRange, StepShape } from "../../log/step-data.js";
import type { RowIdentity } from "../../ports/sink.js";
import type { Item } from "./item.js";
import type { Columns } from "../stateful/reducer.js";
import type { StepState } from "./step-state.js";

export type KeyedItem = Item & { readonly keyId: string };

/** A row that a stateful step makes. */
export interface NewRow {
  readonly keyId: string;
  readonly timeMs: number;
  readonly finerNs?: number | undefined;
  /** For a row that stands for one stored record. By default a row gets a new one. */
  readonly uid?: string | undefined;
  readonly isDeleteEvent?: boolean | undefined;
  readonly identity?: RowIdentity;
  /** Under `emit: "changes"`: the result with this identity is gone. Its value is not read. */
  readonly isDelete?: boolean;
  /** The record whose arrival made the row, if one did. */
  readonly cause?: Pick<Item, "origin" | "watermarkMs">;
}

/** What the engine gives an operator. */
export interface StepContext {
  readonly state: StepState;
  readonly watermarkMs: number;
  /** The batch's time, by the clock. */
  readonly nowMs: number;
  /** The watermark that this record's lateness is judged against. */
  watermarkFor(item: Item): number;
  /** Whether the batch is only for other steps to finish. Clock timers should then wait for the next. */
  readonly isWaitingForOthers?: boolean;
  /** The watermark that later steps may have reached by now. */
  readonly outputWatermarkMs: number;
  /**
   * Ask before each firing: one piece of work that no record in hand forces, such as one key's
   * window, one timer or one expiry. `progressMs` is the watermark that later steps have just
   * before its rows. After a no, change nothing and return. The step then gets no record until
   * `onWatermark` and `onBatchEnd` of a later batch have run to their ends.
   */
  mayFire(progressMs: number): boolean;
  /**
   * Call before a firing runs user code, where a throw of that code would be caught. It throws if
   * this firing has been found to kill the process.
   */
  enterCallback(): void;
  emit(row: NewRow, value: unknown): void;
  /** Emits a record as it came, with its own uid. */
  pass(item: Item): void;
  late(item: Item, reason: string): void;
  /** Tells the user of something that is no dead letter. A batch that is tried again says it again. */
  warn(message: string): void;
  /** Makes a dead letter of a row that user code failed to make. */
  refuse(row: NewRow, value: unknown, error: unknown): void;
}

/**
 * The logic of one stateful step on one shard, for one batch. All that it knows must be in its
 * state, and creating it must cost the same however large that is.
 */
export interface Operator {
  /** The parts of its state that these records and this watermark need. Only those are loaded. */
  needs?(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange>;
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

/** A cell, with its value decoded. */
export type PlacedCell = readonly [bucket: string, key: string, value: unknown];

/** How a kind of step lays out its cells, if that is no longer as in the first release. */
export interface CellFormat {
  /** From 2. */
  readonly version: number;
  /** The cells that replace one of an older format. It depends on that cell alone. */
  convert(cell: PlacedCell, fromVersion: number): Iterable<PlacedCell>;
  /** If a value may go on in other cells. A migration joins them first, and keeps only the whole. */
  readonly parts?: {
    isPart(bucket: string): boolean;
    join(cell: PlacedCell, read: (bucket: string, key: string) => unknown): unknown;
  };
}

export interface StepDefinition extends Omit<StepShape, "version" | "format"> {
  /** If the step aggregates. With them, a tool can show the rows that its state would give. */
  readonly aggregates?: Columns;
  readonly canRefuseLate: boolean;
  /** Whether it stores a cutoff, which older code would take for a window. */
  readonly hasLateness?: boolean;
  /** False if its state does not hold enough for other aggregates to be worked out. */
  readonly canMigrate?: false;
  /** How far before its watermark the step may still emit. */
  readonly holdBackMs: number;
  /** The least watermark above this one that can give the step work. Absent if none ever does. */
  readonly nextDueAfter?: ((watermarkMs: number) => number) | undefined;
  /** Under `emit: "changes"`: a window's row is final once the watermark is more than this past its end. */
  readonly settlesAfterMs?: number;
  /** How many cells one record can add to the state, if more than one. */
  readonly cellsPerRecord?: number;
  readonly cellFormat?: CellFormat;
  create(context: StepContext): Operator;
  /** The cell is in the present format. It keeps its bucket and key. */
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
