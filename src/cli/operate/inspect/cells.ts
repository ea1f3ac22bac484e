// Turns the cells of each kind of step into rows that the commands can show.
import { OnceflowError } from "../../../errors.js";
import { isIndexBucket, type StepData } from "../../../log/step-data.js";
import type { StepDefinition } from "../../../operators/runtime/operator.js";
import { keyOf } from "../../../values/key.js";
import { decodeValue } from "../../../values/storable.js";
import { AGGREGATE_READERS } from "./aggregate-cells.js";
import type { CellReader } from "./cell-reader.js";
import { EVENT_READERS } from "./event-cells.js";
import { orderedReader } from "./ordered-cells.js";

const READERS = [...AGGREGATE_READERS, ...EVENT_READERS, orderedReader];

export interface StateCell {
  readonly keyId: string;
  /** Decoding costs, so it waits until the key is known to be wanted. */
  row(): object;
}

/**
 * Without the step's own definition, results cannot be worked out, and accumulators are shown.
 * Cells come here in an older format if the code no longer has their step.
 */
export function* cellsOf(data: StepData, definition?: StepDefinition): Generator<StateCell> {
  const reader = readerOf(data, definition);
  if (reader === undefined) {
    const problem = `this onceflow cannot show the state of ${data.shape.layout}`;
    throw new OnceflowError("FORMAT_TOO_NEW", `${problem}. Use the version that wrote it.`);
  }
  const buckets = [...data.buckets].filter(([bucket]) => !isIndexBucket(bucket));
  if (data.shape.layout === "join") buckets.sort(([a], [b]) => (a < b ? -1 : 1));
  for (const [bucket, cells] of buckets) {
    for (const [name, text] of cells) {
      for (const [keyId, fields] of reader({
        bucket,
        name,
        read: <T>() => decodeValue(text) as T,
      })) {
        yield { keyId, row: () => ({ key: keyOf(keyId), ...fields() }) };
      }
    }
  }
}

/** How many rows `cellsOf` gives; for a kind of step that it cannot show, how many cells it has. */
export function countCells(data: StepData): number {
  if (readerOf(data) === undefined) {
    return [...data.buckets.values()].reduce((sum, cells) => sum + cells.size, 0);
  }
  let count = 0;
  for (const cells = cellsOf(data); !cells.next().done;) count++;
  return count;
}

function readerOf(data: StepData, definition?: StepDefinition): CellReader | undefined {
  return READERS.map((read) => read(data, definition)).find((reader) => reader !== undefined);
}
