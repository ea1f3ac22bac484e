import type { BuiltInAggregate } from "../aggregates/aggregate.js";
import { type Item, onItems } from "../runtime/item.js";
import type { StepState } from "../runtime/step-state.js";
import { type Accumulators, type Columns, inStoredOrder } from "../stateful/reducer.js";
import { type Group, SHARES, type Tally } from "./tally.js";

type Retractable = BuiltInAggregate<unknown, unknown, unknown, unknown> &
  Required<Pick<BuiltInAggregate<unknown, unknown, unknown, unknown>, "retract">>;

/** Each column's input, or null where its selector gave none. */
type Inputs = unknown[];

export function canRetract(columns: Columns): boolean {
  return columns.every(([, column]) => "builtIn" in column && column.builtIn.retract !== undefined);
}

/** For aggregates that can all take an input back exactly, such as counts and sums. */
export class RetractingTally implements Tally<Inputs, Accumulators> {
  readonly #aggregates: readonly Retractable[];
  readonly #selectors: readonly (((item: Item) => unknown) | undefined)[];

  constructor(
    private readonly state: StepState,
    columns: Columns,
  ) {
    this.#aggregates = inStoredOrder(columns).map(
      ([, c]) => (c as { builtIn: Retractable }).builtIn,
    );
    this.#selectors = this.#aggregates.map(({ select }) => select && onItems(select));
  }

  initial(): Accumulators {
    return this.#aggregates.map((a) =>
      a.initialRetractable ? a.initialRetractable() : a.initial(),
    );
  }

  shareOf(item: Item): Inputs {
    return this.#aggregates.map((aggregate, index) => {
      const select = this.#selectors[index];
      const selected = select ? select(item) : item.value;
      return select && selected == null ? null : aggregate.check(selected);
    });
  }

  check({ totals }: Group<Accumulators>, inputs: Inputs): void {
    inputs.forEach((input, index) => {
      if (input !== null) this.#aggregates[index]?.checkAgainst?.(totals[index], input);
    });
  }

  add({ id, totals }: Group<Accumulators>, rowId: string, inputs: Inputs): void {
    this.state.cell(SHARES, id + rowId).set(inputs);
    inputs.forEach((input, index) => {
      if (input !== null) totals[index] = this.#aggregates[index]?.add(totals[index], input, 0, 0);
    });
  }

  remove({ id, totals }: Group<Accumulators>, rowId: string): boolean {
    const cell = this.state.cell<Inputs>(SHARES, id + rowId);
    const inputs = cell.value;
    if (inputs === undefined) return false;
    cell.set(undefined);
    inputs.forEach((input, index) => {
      if (input !== null) totals[index] = this.#aggregates[index]?.retract(totals[index], input);
    });
    return true;
  }

  settle({ id }: Group<Accumulators>, rowId: string): void {
    this.state.cell(SHARES, id + rowId).set(undefined);
  }

  accumulatorsOf({ totals }: Group<Accumulators>): Accumulators {
    return totals;
  }
}
