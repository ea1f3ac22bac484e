import type { StateRange } from "../../log/step-data.js";
import type { StreamShape } from "../../ports/sink.js";
import { keyOf } from "../../values/key.js";
import {
  isoOf,
  type KeyedItem,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import type { Cell } from "../runtime/step-state.js";
import type { FixedWindows, Schedule, Span } from "../windows/window.js";
import {
  type Accumulators,
  type Columns,
  migrateAccumulators,
  Reducer,
  storedColumnsOf,
} from "./reducer.js";
import { type Window, WindowBuckets } from "./window-buckets.js";
import { WindowCloser } from "./window-closer.js";
import { Cutoff, LATENESS } from "./cutoff.js";

type Emit = StreamShape["emit"];

/**
 * `aggregate` under tumbling or hopping windows. Under "append" a window's rows come as it closes,
 * and again if a late event changes them. It is forgotten `latenessMs` after its end.
 */
export function fixedWindowAggregate(
  windows: FixedWindows,
  columns: Columns,
  emit: Emit,
  latenessMs = 0,
): StepDefinition {
  return {
    // Lateness is no part of this, so that a deployment can change it and keep the state.
    layout: `aggregate over ${windows.description} with emit "${emit}"`,
    columns: storedColumnsOf(columns),
    aggregates: columns,
    canRefuseLate: true,
    hasLateness: latenessMs > 0,
    holdBackMs: latenessMs,
    settlesAfterMs: latenessMs,
    nextDueAfter(watermarkMs) {
      const forgetsAtMs = windows.nextEndAfter(watermarkMs - latenessMs) + latenessMs;
      if (emit !== "append" || latenessMs === 0) return forgetsAtMs;
      return Math.min(forgetsAtMs, windows.nextEndAfter(watermarkMs));
    },
    cellsPerRecord: windows.spansAt(0).length,
    create: (context) =>
      new FixedWindowAggregate(context, windows, new Reducer(columns), emit, latenessMs),
    migrateCell(old) {
      if (old.bucket === LATENESS) return old.value;
      return migrateAccumulators(columns, old.value as Accumulators, old);
    },
  };
}

class FixedWindowAggregate implements Operator {
  readonly #buckets: WindowBuckets;
  readonly #cutoff: Cutoff;
  /** Present if rows wait for their window's end. */
  readonly #closer: WindowCloser | undefined;
  #watermarkMs = -Infinity;
  /** No window closes or is forgotten below this watermark. */
  #dueMs = -Infinity;
  /** The keys whose rows must come again by the end of the batch. */
  readonly #changed = new Map<Window, Set<string>>();
  /** What the user's function gave for each key. Asked again, it might not give what was loaded. */
  readonly #schedules = new Map<string, Schedule>();
  /** The windows that this batch has added to. */
  readonly #opened = new Set<Window>();
  /** The last event's. One may have been forgotten since, but then no event comes with these. */
  #latest: { spans: readonly Span[]; windows: readonly Window[] } | undefined;
  /** What one event is being added to. The next event uses the same arrays. */
  readonly #cells: Cell<Accumulators>[] = [];
  readonly #targets: Accumulators[] = [];

  constructor(
    private readonly context: StepContext,
    private readonly windows: FixedWindows,
    private readonly reducer: Reducer,
    private readonly emit: Emit,
    private readonly latenessMs: number,
  ) {
    this.#buckets = new WindowBuckets(context.state, windows.canShareEnds);
    this.#cutoff = new Cutoff(context.state, latenessMs);
    if (emit !== "append") return;
    const emitRow = (window: Window, keyId: string): void => this.#emitRow(window, keyId);
    this.#closer = new WindowCloser(context, this.#buckets, latenessMs, emitRow);
  }

  *needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    yield* this.#cutoff.needs();
    const throughMs = this.emit === "complete" ? Infinity : watermarkMs - this.latenessMs;
    for (const { bucket } of this.#buckets.through(throughMs)) yield { bucket };
    for (const { bucket } of this.#closer?.dueBy(watermarkMs) ?? []) yield { bucket };
    for (const item of inputs.flat()) {
      for (const span of this.#spansIfAny(item)) {
        const { bucket } = this.#buckets.find(span);
        yield { bucket, from: item.keyId, before: `${item.keyId}\0` };
      }
    }
  }

  onItem(item: KeyedItem): void {
    const watermarkMs = this.context.watermarkFor(item);
    const cutoffMs = this.#cutoff.at(watermarkMs);
    const spans = this.#spansOf(item);
    let missed = 0;
    while (missed < spans.length && (spans[missed] as Span).endMs <= cutoffMs) missed++;
    if (missed < spans.length) this.#add(item, missed === 0 ? spans : spans.slice(missed));
    if (missed === 0) return;
    const which =
      missed === spans.length ? "its window" : `${missed} of its ${spans.length} windows`;
    const rest = missed === spans.length ? "" : "; it was counted in the others";
    const times = `its time is ${isoOf(item.timeMs)} and the watermark ${isoOf(watermarkMs)}`;
    const why = this.#cutoff.explain(watermarkMs);
    this.context.late(item, `${which} had closed: ${times}${why}${rest}`);
  }

  onWatermark(watermarkMs: number): void {
    this.#watermarkMs = watermarkMs;
    // A complete result keeps its closed windows.
    if (watermarkMs < this.#dueMs || this.emit === "complete") return;
    // In order of when each falls due, since later steps' watermark follows the firings.
    for (let oldest = this.#buckets.first(); oldest; oldest = this.#buckets.first()) {
      const open = this.#closer?.next;
      const forgetsAtMs = oldest.endMs + this.latenessMs;
      const closesFirst = open !== undefined && (open === oldest || open.endMs < forgetsAtMs);
      this.#dueMs = closesFirst ? open.endMs : forgetsAtMs;
      if (watermarkMs < this.#dueMs) return;
      if (!(closesFirst ? this.#closer?.close(open) : this.#forget(oldest))) return;
    }
    this.#dueMs = Infinity;
  }

  onBatchEnd(): void {
    if (this.emit !== "complete") {
      for (const window of this.#changed.keys()) this.#emitChanged(window);
    } else if (this.#changed.size > 0) {
      for (const window of this.#buckets.through(Infinity)) {
        const keyIds = this.context.state.keys(window.bucket).sort();
        for (const keyId of keyIds) this.#emitRow(window, keyId);
      }
    }
    this.#changed.clear();
    this.#cutoff.save();
    this.#closer?.save();
    this.reducer.endBatch();
  }

  nextEmitMs(): number {
    if (this.emit !== "changes") return this.#closer?.next?.endMs ?? Infinity;
    // While a row can change, later steps must not count idle time past it.
    return (this.#buckets.first()?.endMs ?? Infinity) + this.latenessMs;
  }

  /** Emits a window's last changes and drops it. False if that has to wait. */
  #forget(window: Window): boolean {
    const wasJustEmitted = this.emit === "append" && this.latenessMs === 0;
    if (wasJustEmitted || this.context.mayFire(window.endMs - 1)) {
      this.#emitChanged(window);
      this.#buckets.drop(window);
      this.#opened.delete(window);
      return true;
    }
    // Only this batch knows which keys changed, so no finished window's changes can wait.
    const cutoffMs = this.#watermarkMs - this.latenessMs;
    const finished = [...this.#changed.keys()].filter(({ endMs }) => endMs <= cutoffMs);
    for (const each of finished.sort((a, b) => a.endMs - b.endMs)) this.#emitChanged(each);
    return false;
  }

  #add(item: KeyedItem, spans: readonly Span[]): void {
    // Most events are in the windows of the one before, and looking those up is slow.
    if (this.#latest?.spans !== spans) {
      this.#latest = { spans, windows: spans.map((span) => this.#open(span)) };
    }
    const { windows } = this.#latest;
    const cells = this.#cells;
    const targets = this.#targets;
    if (targets.length !== spans.length) cells.length = targets.length = spans.length;
    for (let index = 0; index < windows.length; index++) {
      const { bucket } = windows[index] as Window;
      const cell = (cells[index] = this.context.state.cell(bucket, item.keyId));
      targets[index] = cell.value ?? this.reducer.initial();
    }
    this.reducer.add(targets, item);
    for (let index = 0; index < windows.length; index++) {
      const window = windows[index] as Window;
      cells[index]?.set(targets[index]);
      if (this.#closer === undefined || window.endMs <= this.#watermarkMs) {
        this.#changed.set(window, (this.#changed.get(window) ?? new Set<string>()).add(item.keyId));
      }
    }
  }

  #open(span: Span): Window {
    const window = this.#buckets.find(span);
    if (this.#opened.has(window)) return window;
    this.#opened.add(window);
    this.#buckets.add(window);
    if (window.endMs <= this.#watermarkMs) this.#closer?.countAsClosed(window);
    this.#dueMs = Math.min(this.#dueMs, window.endMs);
    return window;
  }

  #spansOf({ keyId, timeMs, finerNs }: KeyedItem): readonly Span[] {
    const { windows } = this;
    const atMs = windows.roundsUp && finerNs > 0 ? timeMs + 1 : timeMs;
    if (windows.scheduleOf === undefined) return windows.spansAt(atMs);
    let schedule = this.#schedules.get(keyId);
    if (schedule === undefined) this.#schedules.set(keyId, (schedule = scheduleOf(windows, keyId)));
    return schedule.spansAt(atMs);
  }

  /** An event whose key has no zone is refused when its turn comes. */
  #spansIfAny(item: KeyedItem): readonly Span[] {
    try {
      return this.#spansOf(item);
    } catch {
      return [];
    }
  }

  #emitChanged(window: Window): void {
    for (const keyId of this.#changed.get(window) ?? []) this.#emitRow(window, keyId);
    this.#changed.delete(window);
  }

  #emitRow(window: Window, keyId: string): void {
    const accumulators = this.context.state.peek(window.bucket, keyId) as Accumulators;
    this.reducer.emit(this.context, keyId, accumulators, window);
  }
}

/** If the user's function fails, the schedule throws that for each of the key's events. */
function scheduleOf(windows: FixedWindows, keyId: string): Schedule {
  try {
    return windows.scheduleOf?.(keyOf(keyId)) ?? windows;
  } catch (error) {
    return {
      spansAt() {
        throw error;
      },
    };
  }
}
