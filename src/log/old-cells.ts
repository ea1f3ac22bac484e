// State that is too large to migrate in one record is first set aside under a name of the engine's,
// with the shape that it had. Each record then moves some of these old cells to the step itself. A
// cell is always in exactly one of the two places, and so is migrated exactly once.
import type { StepChanges, StepShape } from "./step-data.js";

const OLD_CELLS = /^\$old\/\d+\.\d+\/(.*)$/s;

export function formatOf({ format = 1 }: StepShape): number {
  return format;
}

/** A step has several of these if a deployment came in the middle of its migration. */
export function oldCellsName(step: string, shape: StepShape): string {
  return `$old/${shape.version}.${formatOf(shape)}/${step}`;
}

/** The step whose old cells are stored under this name; undefined for any other name. */
export function ownerOfOldCells(name: string): string | undefined {
  return OLD_CELLS.exec(name)?.[1];
}

/** Older code would misread a newer layout of cells, and would overlook old cells. */
export function changesVersionOf({ step, shape }: StepChanges): number {
  return shape?.format !== undefined || OLD_CELLS.test(step) ? 3 : 1;
}
