import type { StreamShape } from "../../ports/sink.js";
import { Agenda } from "../runtime/agenda.js";
import {
  isoOf,
  type KeyedItem,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import {
  type Accumulators,
  type Columns,
  migrateAccumulators,
  Reducer,
  storedColumnsOf,
} from "./reducer.js";
import type { Cell } from "../runtime/step-state.js";
import type { FixedWindows, Span } from "../windows/window.js";

/** `aggregate` under tumbling or hopping windows. Each window is a bucket of keys. */
export function fixedWindowAggregate(
  windows: FixedWindows,
  columns: Columns,
  emit: StreamShape["emit"],
): StepDefinition {
  return {
    layout: `aggregate over ${windows.description} with emit "${emit}"`,
    columns: storedColumnsOf(columns),
    aggregates: columns,
    canRefuseLate: true,
    holdBackMs: 0,
    nextDueAfter: (watermarkMs) => (windows.spansAt(watermarkMs)[0] as Span).endMs,
    cellsPerRecord: windows.spansAt(0).length,
    create: (context) => new FixedWindowAggregate(context, windows, new Reducer(columns), emit),
    migrateCell: (old) => migrateAccumulators(columns, old.value as Accumulators, old),
  };
}

interface Window extends Span {
  readonly bucket: string;
}

class FixedWindowAggregate implements Operator {
  /** The windows that have state. No two share an end. */
  readonly #byEnd = new Map<number, Window>();
  readonly #closing = new Agenda((bucket) => this.#windowOf(bucket)?.endMs ?? Infinity);
  /** Keys changed in this batch; not kept under "append". */
  readonly #changed = new Map<Window, Set<string>>();
  /** It may have closed since, but then every event for it is late. */
  #latest: Window | undefined;
  /** What one event is being added to. The next event uses the same arrays. */
  readonly #cells: Cell<Accumulators>[] = [];
  readonly #targets: Accumulators[] = [];

  constructor(
    private readonly context: StepContext,
    private readonly windows: FixedWindows,
    private readonly reducer: Reducer,
    private readonly emit: StreamShape["emit"],
  ) {
    for (const bucket of context.state.storedBuckets()) this.#open(spanOf(bucket));
  }

  onItem(item: KeyedItem): void {
    const watermarkMs = this.context.watermarkFor(item);
    const spans = this.windows.spansAt(item.timeMs);
    let missed = 0;
    while (missed < spans.length && (spans[missed] as Span).endMs <= watermarkMs) missed++;
    if (missed < spans.length) this.#add(item, missed === 0 ? spans : spans.slice(missed));
    if (missed === 0) return;
    const which =
      missed === spans.length ? "its window" : `${missed} of its ${spans.length} windows`;
    const rest = missed === spans.length ? "" : "; it was counted in the others";
    const times = `its time is ${isoOf(item.timeMs)} and the watermark ${isoOf(watermarkMs)}`;
    this.context.late(item, `${which} had closed: ${times}${rest}`);
  }

  onWatermark(watermarkMs: number): void {
    let bucket: string | undefined;
    while ((bucket = this.#closing.firstDue(watermarkMs)) !== undefined) {
      const window = this.#windowOf(bucket) as Window;
      const keys = this.emit === "append" ? this.context.state.keys(bucket).sort() : undefined;
      for (const keyId of keys ?? this.#changed.get(window) ?? []) {
        if (!this.context.mayFire(window.endMs - 1)) return;
        this.#emit(window, [keyId]);
        if (keys) this.context.state.cell(bucket, keyId).set(undefined);
      }
      this.#changed.delete(window);
      this.#byEnd.delete(window.endMs);
      this.context.state.dropBucket(bucket);
    }
  }

  onBatchEnd(): void {
    if (this.emit === "update") {
      for (const [window, keys] of this.#changed) this.#emit(window, keys);
    } else if (this.#changed.size > 0) {
      for (const window of [...this.#byEnd.values()].sort((a, b) => a.endMs - b.endMs)) {
        this.#emit(window, this.context.state.keys(window.bucket).sort());
      }
    }
    this.#changed.clear();
    this.reducer.endBatch();
  }

  nextEmitMs(): number {
    return this.emit === "append" ? this.#closing.nextDueMs() : Infinity;
  }

  #add(item: KeyedItem, spans: readonly Span[]): void {
    const cells = this.#cells;
    const targets = this.#targets;
    if (targets.length !== spans.length) cells.length = targets.length = spans.length;
    for (let index = 0; index < spans.length; index++) {
      const span = spans[index] as Span;
      // Most events are in the window of the one before, and looking one up by its end is slow.
      if (this.#latest?.endMs !== span.endMs) {
        this.#latest = this.#byEnd.get(span.endMs) ?? this.#open(span);
      }
      const cell = (cells[index] = this.context.state.cell(this.#latest.bucket, item.keyId));
      targets[index] = cell.value ?? this.reducer.initial();
    }
    this.reducer.add(targets, item);
    for (let index = 0; index < spans.length; index++) {
      cells[index]?.set(targets[index]);
      if (this.emit !== "append") this.#note(spans[index] as Span, item.keyId);
    }
  }

  #open({ startMs, endMs }: Span): Window {
    const window = { startMs, endMs, bucket: `${startMs}:${endMs}` };
    this.#byEnd.set(endMs, window);
    // A complete result keeps its closed windows.
    if (this.emit !== "complete") this.#closing.note(window.bucket, endMs);
    return window;
  }

  #windowOf(bucket: string): Window | undefined {
    return this.#byEnd.get(spanOf(bucket).endMs);
  }

  #note({ endMs }: Span, keyId: string): void {
    const window = this.#byEnd.get(endMs) as Window;
    this.#changed.set(window, (this.#changed.get(window) ?? new Set<string>()).add(keyId));
  }

  #emit(window: Window, keyIds: Iterable<string>): void {
    for (const keyId of keyIds) {
      const accumulators = this.context.state.peek(window.bucket, keyId) as Accumulators;
      this.reducer.emit(this.context, keyId, accumulators, window);
    }
  }
}

function spanOf(bucket: string): Span {
  const [startMs, endMs] = bucket.split(":").map(Number) as [number, number];
  return { startMs, endMs };
}
