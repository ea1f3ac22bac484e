import type { KeyedItem, Operator, StepContext, StepDefinition } from "../runtime/operator.js";
import {
  type Accumulators,
  type Columns,
  migrateAccumulators,
  Reducer,
  storedColumnsOf,
} from "./reducer.js";

const BUCKET = "";

type Emit = "update" | "complete" | "changes";

/** The greatest event time that went into the result, and the result so far. */
type Stored = [timeMs: number, accumulators: Accumulators];

/** `aggregate` without a window, and `fold`. */
export function runningAggregate(
  kind: "aggregate" | "fold",
  columns: Columns,
  emit: Emit,
): StepDefinition {
  return {
    layout: kind,
    columns: storedColumnsOf(columns),
    aggregates: columns,
    canRefuseLate: false,
    holdBackMs: 0,
    create: (context) => new RunningAggregate(context, new Reducer(columns), emit),
    migrateCell(old) {
      const [timeMs, accumulators] = old.value as Stored;
      if (kind === "fold") return [timeMs, [old.migrate(accumulators[0])]];
      return [timeMs, migrateAccumulators(columns, accumulators, old)];
    },
  };
}

class RunningAggregate implements Operator {
  heldAtMs: number | undefined;
  readonly #changed = new Set<string>();

  constructor(
    private readonly context: StepContext,
    private readonly reducer: Reducer,
    private readonly emit: Emit,
  ) {}

  onItem(item: KeyedItem): void {
    const cell = this.context.state.cell<Stored>(BUCKET, item.keyId);
    const stored = cell.value ?? [item.timeMs, this.reducer.initial()];
    this.reducer.add([stored[1]], item);
    stored[0] = Math.max(stored[0], item.timeMs);
    cell.set(stored);
    this.#changed.add(item.keyId);
    this.heldAtMs ??= this.context.watermarkMs;
  }

  onBatchEnd(): void {
    const { state } = this.context;
    const isWhole = this.emit === "complete" && this.#changed.size > 0;
    for (const keyId of isWhole ? state.keys(BUCKET).sort() : this.#changed) {
      const [timeMs, accumulators] = state.peek(BUCKET, keyId) as Stored;
      this.reducer.emit(this.context, keyId, accumulators, timeMs);
    }
    this.#changed.clear();
    this.heldAtMs = undefined;
    this.reducer.endBatch();
  }
}
