import { messageOf } from "../../../errors.js";
import type { StepData } from "../../../log/step-data.js";
import type { StepDefinition } from "../../../operators/runtime/operator.js";
import { type Accumulators, Reducer, type RowTaker } from "../../../operators/stateful/reducer.js";
import type { Span } from "../../../operators/windows/window.js";
import { dateOf } from "../output.js";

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

/** Undefined if the state is of some other kind of step. */
export type ReaderOf = (data: StepData, definition?: StepDefinition) => CellReader | undefined;

export function boundsOf(span: Span | undefined): object | undefined {
  return span && { windowStart: dateOf(span.startMs), windowEnd: dateOf(span.endMs) };
}

/** Without the step's own definition, results cannot be worked out, and accumulators are shown. */
export function resultReader(
  { shape }: StepData,
  definition: StepDefinition | undefined,
): (keyId: string, accumulators: Accumulators, span?: Span) => object {
  const reducer = definition?.aggregates && new Reducer(definition.aggregates);
  return (keyId, accumulators, span) => {
    let row: object = {
      ...boundsOf(span),
      accumulators: Object.fromEntries(shape.columns.map(([name], i) => [name, accumulators[i]])),
    };
    const taker: RowTaker = {
      emit: (_, value) => void (row = value as object),
      refuse: (_, __, error) => void (row = { ...row, error: messageOf(error) }),
    };
    reducer?.emit(taker, keyId, accumulators, span ?? 0);
    return row;
  };
}
