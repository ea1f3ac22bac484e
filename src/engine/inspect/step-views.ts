import { OnceflowError } from "../../errors.js";
import { isIndexBucket, type StepData } from "../../log/step-data.js";
import type { StepDefinition } from "../../operators/runtime/operator.js";
import { keyOf } from "../../values/key.js";
import { decodeValue } from "../../values/storable.js";
import { AGGREGATE_VIEWS } from "./aggregate-views.js";
import { EVENT_VIEWS } from "./event-views.js";
import { ORDER_VIEWS } from "./order-views.js";
import type { StepView } from "./step-view.js";

export const STEP_VIEWS: readonly StepView[] = [...AGGREGATE_VIEWS, ...EVENT_VIEWS, ...ORDER_VIEWS];

/** Undefined for a kind of step that only a newer onceflow has. */
export function viewOf(layout: string): StepView | undefined {
  return STEP_VIEWS.find((view) => view.layout.test(layout));
}

export interface StateEntry {
  readonly keyId: string;
  /** Decoding costs, so it waits until the key is known to be wanted. */
  row(): object;
}

/**
 * Without the step's own definition, results cannot be worked out, and accumulators are shown.
 * Cells come here in an older format if the code no longer has their step.
 */
export function* entriesOf(data: StepData, definition?: StepDefinition): Generator<StateEntry> {
  const reader = viewOf(data.shape.layout)?.show(data, definition);
  if (reader === undefined) {
    const problem = `this onceflow cannot show the state of ${data.shape.layout}`;
    throw new OnceflowError("FORMAT_TOO_NEW", `${problem}. Use the version that wrote it.`);
  }
  const buckets = [...data.buckets].filter(([bucket]) => !isIndexBucket(bucket));
  if (data.shape.layout === "join") buckets.sort(([a], [b]) => (a < b ? -1 : 1));
  for (const [bucket, cells] of buckets) {
    for (const [name, text] of cells) {
      const read = <T>(): T => decodeValue(text) as T;
      for (const [keyId, fields] of reader({ bucket, name, read })) {
        yield { keyId, row: () => ({ key: keyOf(keyId), ...fields() }) };
      }
    }
  }
}

/** How many `entriesOf` gives; for state that it cannot show, how many cells there are. */
export function countEntries(data: StepData): number {
  if (viewOf(data.shape.layout) === undefined) {
    return [...data.buckets.values()].reduce((sum, cells) => sum + cells.size, 0);
  }
  let count = 0;
  for (const entries = entriesOf(data); !entries.next().done;) count++;
  return count;
}
