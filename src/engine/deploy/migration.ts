import { hasCode, messageOf } from "../../errors.js";
import { formatOf } from "../../log/old-cells.js";
import { cellBytes, type Cells, type StepData, type StepShape } from "../../log/step-data.js";
import type { CellFormat, PlacedCell } from "../../operators/runtime/operator.js";
import type { StatefulNode } from "../../pipeline/nodes.js";
import type { Plan } from "../../pipeline/plan.js";
import { decodeValue, encodeValue } from "../../values/storable.js";
import { planChanged } from "./outline.js";

type Buckets = [name: string, cells: Cells][];

/** As many of a step's stored cells as fit in one record, brought up to date. */
export interface MigratedPart {
  readonly written: Buckets;
  /** Deletes the stored cells that `written` replaces. */
  readonly deleted: Buckets;
  readonly bytes: number;
  readonly isLast: boolean;
}

/** Takes cells until they reach `roomBytes`. Each is converted first, and then given to `migrate`. */
export function migratePart(
  plan: Plan,
  step: StatefulNode,
  stored: StepData,
  roomBytes: number,
): MigratedPart {
  const written = new Map<string, string[]>();
  const deleted: Buckets = [];
  const migrate = migratorOf(plan, step, stored.shape);
  let bytes = 0;
  const parts = step.definition.cellFormat?.parts;
  const read = cellReaderOf(stored);
  for (const [bucket, cells] of stored.buckets) {
    // These stay until the last record discards them, since any cell that is left may need them.
    if (parts?.isPart(bucket)) continue;
    const deletions: (string | null)[] = [];
    for (const [key, text] of cells) {
      if (bytes >= roomBytes) return { written: [...written], deleted, bytes, isLast: false };
      if (deletions.push(key, null) === 2) deleted.push([bucket, deletions]);
      bytes += cellBytes(key, "");
      const value = decodeValue(text);
      const old: PlacedCell = [bucket, key, parts ? parts.join([bucket, key, value], read) : value];
      for (const cell of inPresentFormat(step.definition.cellFormat, stored.shape, old)) {
        const [newBucket, newKey] = cell;
        const newText = migrate(cell);
        if (!written.has(newBucket)) written.set(newBucket, []);
        written.get(newBucket)?.push(newKey, newText);
        bytes += cellBytes(newKey, newText);
      }
    }
  }
  return { written: [...written], deleted, bytes, isLast: true };
}

export function cellReaderOf({ buckets }: StepData): (bucket: string, key: string) => unknown {
  return (bucket, key) => {
    const text = buckets.get(bucket)?.get(key);
    return text === undefined ? undefined : decodeValue(text);
  };
}

function inPresentFormat(
  present: CellFormat | undefined,
  stored: StepShape,
  cell: PlacedCell,
): Iterable<PlacedCell> {
  const format = formatOf(stored);
  return present && format < present.version ? present.convert(cell, format) : [cell];
}

/** Gives a cell's encoded value, after the user's `migrate` if the step has a new version. */
function migratorOf(
  plan: Plan,
  step: StatefulNode,
  shape: StepShape,
): (cell: PlacedCell) => string {
  const what = `the migrated state of step "${step.name}"`;
  if (step.version === shape.version) return ([, , value]) => encodeValue(value, what);
  const migrate = (stored: unknown, side?: string): unknown => {
    const migrated = step.migrate?.(stored as never, shape.version, side as never);
    // A forgotten `return` would otherwise wipe every key.
    if (migrated === undefined && stored !== undefined) throw new Error("it returned nothing");
    return migrated;
  };
  return ([bucket, , value]) => {
    try {
      return encodeValue(step.definition.migrateCell({ bucket, value, shape, migrate }), what);
    } catch (error) {
      if (hasCode(error)) throw error;
      const problem = `migrate of step "${step.name}" failed: ${messageOf(error)}`;
      throw planChanged(plan, `${problem}. Correct it and deploy again.`);
    }
  };
}
