import { clone } from "../../values/clone.js";
import { keyOf } from "../../values/key.js";
import { shortLived } from "../../speed/short-lived.js";
import type {
  AggregateDefinition,
  BuiltInAggregate,
  UserAggregate,
} from "../aggregates/aggregate.js";
import { type Item, onItems } from "../runtime/item.js";
import type { OldCell, StepContext, StepDefinition } from "../runtime/operator.js";
import { notPromise } from "../stateless/transform.js";
import { UndoJournal, type UserColumn } from "./undo-journal.js";
import type { Span } from "../windows/window.js";

/** A step's aggregates, in the order in which rows show them. */
export type Columns = readonly (readonly [name: string, definition: AggregateDefinition])[];

/** One accumulator per column, in order of name, so that reordering the code changes nothing. */
export type Accumulators = unknown[];

export type RowTaker = Pick<StepContext, "emit" | "refuse"> &
  Partial<Pick<StepContext, "enterCallback">>;

interface BuiltInColumn {
  readonly index: number;
  readonly aggregate: BuiltInAggregate<unknown, unknown, unknown, unknown>;
  readonly select: ((item: Item) => unknown) | undefined;
}

const SKIPPED = Symbol("skipped");

export function foldColumns(
  initial: unknown,
  add: UserAggregate<unknown, unknown>["add"],
): Columns {
  return [["value", { user: { initial: () => initial, add } }]];
}

export function storedColumnsOf(columns: Columns): StepDefinition["columns"] {
  return inStoredOrder(columns).map(([name, c]) => [name, "user" in c ? "user" : c.builtIn.kind]);
}

export function inStoredOrder(columns: Columns): Columns {
  return columns.toSorted(([a], [b]) => (a < b ? -1 : 1));
}

function initialOf(column: AggregateDefinition): unknown {
  // Every key needs a start of its own, even if the user's function returns a constant.
  return "user" in column ? clone(column.user.initial()) : column.builtIn.initial();
}

export function migrateAccumulators(
  columns: Columns,
  stored: Accumulators,
  old: OldCell,
): unknown[] {
  const before = new Map(old.shape.columns.map(([name], index) => [name, stored[index]]));
  const after = new Map(Object.entries(old.migrate(Object.fromEntries(before)) as object));
  const oldKinds = new Map(old.shape.columns);
  return inStoredOrder(columns).map(([name, column]) => {
    if (after.get(name) === undefined) return initialOf(column);
    const isCarriedOver = after.get(name) === before.get(name);
    if (isCarriedOver && "builtIn" in column && oldKinds.get(name) !== column.builtIn.kind) {
      throw new Error(`"${name}" is now another kind of aggregate, so migrate must leave it out`);
    }
    return after.get(name) as unknown;
  });
}

/** Applies all of a step's aggregates as one. */
export class Reducer {
  readonly #stored: readonly AggregateDefinition[];
  readonly #shown: readonly (readonly [name: string, index: number])[];
  readonly #builtIns: BuiltInColumn[] = [];
  readonly #inputs: unknown[] = [];
  readonly #journal: UndoJournal | undefined;

  constructor(columns: Columns) {
    const stored = inStoredOrder(columns);
    this.#stored = stored.map(([, column]) => column);
    this.#shown = columns.map((column) => [column[0], stored.indexOf(column)]);
    const userColumns: UserColumn[] = [];
    this.#stored.forEach((column, index) => {
      if ("user" in column) return void userColumns.push({ index, aggregate: column.user });
      const { select } = column.builtIn;
      this.#builtIns.push({ index, aggregate: column.builtIn, select: select && onItems(select) });
    });
    this.#journal = userColumns.length > 0 ? new UndoJournal(userColumns) : undefined;
  }

  initial(): Accumulators {
    return this.#stored.map(initialOf);
  }

  /** Adds the record to every one of the targets, or throws and leaves all as they were. */
  add(targets: readonly Accumulators[], item: Item): void {
    const builtIns = this.#builtIns;
    const inputs = this.#inputs;
    for (let column = 0; column < builtIns.length; column++) {
      const { index, aggregate, select } = builtIns[column] as BuiltInColumn;
      // Without a selector the record itself counts, even if it is null.
      const selected = select === undefined ? item.value : select(item);
      const input = select !== undefined && selected == null ? SKIPPED : aggregate.check(selected);
      inputs[column] = input;
      if (input === SKIPPED || aggregate.checkAgainst === undefined) continue;
      for (const target of targets) aggregate.checkAgainst(target[index], input);
    }
    this.#journal?.add(targets, item);
    for (let column = 0; column < builtIns.length; column++) {
      const { index, aggregate } = builtIns[column] as BuiltInColumn;
      const input = inputs[column];
      if (input === SKIPPED) continue;
      for (const target of targets)
        target[index] = aggregate.add(target[index], input, item.timeMs, item.finerNs);
    }
  }

  /** Leaves both arguments as they are, in case the event that joins them is then refused. */
  merge(earlier: Accumulators, later: Accumulators): Accumulators {
    return this.#stored.map((column, index) => {
      const aggregate = "user" in column ? column.user : column.builtIn;
      return notPromise(aggregate.merge?.(clone(earlier[index]), clone(later[index])));
    });
  }

  /** Emits one key's result: for a window if there is a span, and else at the given time. */
  emit(context: RowTaker, keyId: string, accumulators: Accumulators, at: Span | number): void {
    const span = typeof at === "number" ? undefined : at;
    const timeMs = typeof at === "number" ? at : at.endMs - 1;
    const key = keyOf(keyId);
    // Unlike a copy, an empty object has room for the fields to come; see also shortLived.
    const row: Record<string, unknown> = {};
    row.key = key;
    if (span) {
      row.windowStart = new Date(span.startMs);
      row.windowEnd = new Date(span.endMs);
    }
    const identity = shortLived({
      // A later step may change the row's own key, if that is an array or a Date.
      key: clone(key),
      windowStartMs: span?.startMs,
      windowEndMs: span?.endMs,
      branch: "",
    });
    try {
      context.enterCallback?.();
      for (const [name, index] of this.#shown) row[name] = this.#resultOf(index, accumulators);
    } catch (error) {
      return context.refuse({ keyId, timeMs, identity }, { ...row, accumulators }, error);
    }
    context.emit({ keyId, timeMs, identity }, row);
  }

  endBatch(): void {
    this.#journal?.endBatch();
  }

  #resultOf(index: number, accumulators: Accumulators): unknown {
    const column = this.#stored[index] as AggregateDefinition;
    if ("builtIn" in column) return column.builtIn.result(accumulators[index]);
    // `result` may sort or drain what it is given, and later steps may change the row.
    const copy = clone(accumulators[index]);
    return column.user.result ? notPromise(column.user.result(copy)) : copy;
  }
}
