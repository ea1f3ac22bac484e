// The seam between a kind of step and whatever reads its state from outside a batch.
import type { StepData } from "../../log/step-data.js";
import type { StepDefinition } from "../../operators/runtime/operator.js";

/** How one kind of step lays out its cells. Every kind needs one, in step-views.ts. */
export interface StepView {
  /** What users call the kind. */
  readonly name: string;
  readonly layout: RegExp;
  /** For `onceflow state`. There is no definition if the code's step does not fit the state. */
  show(data: StepData, definition: StepDefinition | undefined): CellReader;
  /** For `readState`. Absent if the step keeps only what it needs for rows to come. */
  readonly result?: ResultReader;
}

export interface StoredCell {
  readonly bucket: string;
  readonly name: string;
  /** Decoding costs, so it waits until the cell is known to be wanted. */
  readonly read: <T>() => T;
}

/** Something to show of one key, with the fields that follow the key. */
export type Shown = readonly [keyId: string, fields: () => object];

/** Gives nothing for a cell that only serves others. */
export type CellReader = (cell: StoredCell) => readonly Shown[];

export interface FoundCell {
  readonly bucket: string;
  readonly name: string;
  readonly text: string;
}

export interface ResultReader {
  /** Whether a key has a row for each window, and not one result. */
  readonly hasWindows: boolean;
  /** The cell of each of the key's results, in any format. It must not go through other keys'. */
  find(data: StepData, keyId: string): Iterable<FoundCell>;
  /** The bucket in which a key's cell may go on. */
  partsBucketOf?(keyId: string): string;
  /** The state fits the definition. It throws what the user's code throws. */
  read(data: StepData, definition: StepDefinition, cell: FoundCell, keyId: string): unknown;
  /** If a step with no key has a result even while it has no state. */
  ofNoRows?(definition: StepDefinition): unknown;
}

/** The cell, if there is one. */
export function cellAt({ buckets }: StepData, bucket: string, name: string): FoundCell[] {
  const text = buckets.get(bucket)?.get(name);
  return text === undefined ? [] : [{ bucket, name, text }];
}

export function dateOf(timeMs: number): Date | null {
  return Number.isFinite(timeMs) ? new Date(timeMs) : null;
}
