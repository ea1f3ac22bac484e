import type { SortedKeys } from "../../log/sorted-keys.js";
import type { StateRange } from "../../log/step-data.js";
import type { StreamShape } from "../../ports/sink.js";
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
  /** The buckets of the windows that have state, by their ends. No two share an end. */
  readonly #buckets: SortedKeys;
  #firstEndMs: number;
  /** The windows that this batch's records fell in, by their ends. */
  readonly #met = new Map<number, Window>();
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
    this.#buckets = context.state.storedBucketsBy(endsSooner);
    this.#firstEndMs = endOf(this.#buckets.first());
  }

  *needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    const throughMs = this.emit === "complete" ? Infinity : watermarkMs;
    for (const bucket of this.#buckets) {
      if (endOf(bucket) > throughMs) break;
      yield { bucket };
    }
    for (const { keyId, timeMs } of inputs.flat()) {
      for (const span of this.windows.spansAt(timeMs)) {
        yield { bucket: this.#windowOf(span).bucket, from: keyId, before: `${keyId}\0` };
      }
    }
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
    // A complete result keeps its closed windows.
    if (this.emit === "complete") return;
    while (this.#firstEndMs <= watermarkMs && this.#firstEndMs !== Infinity) {
      const window = this.#met.get(this.#firstEndMs) ?? windowIn(this.#buckets.first() as string);
      const isDone =
        this.emit === "append" ? this.#emitAll(window) : this.#emitLast(window, watermarkMs);
      if (!isDone) return;
      this.context.state.dropBucket(window.bucket);
      this.#met.delete(window.endMs);
      this.#buckets.delete(window.bucket);
      this.#firstEndMs = endOf(this.#buckets.first());
    }
  }

  onBatchEnd(): void {
    if (this.emit === "update") {
      for (const [window, keys] of this.#changed) this.#emit(window, keys);
    } else if (this.#changed.size > 0) {
      for (const bucket of this.#buckets) {
        this.#emit(windowIn(bucket), this.context.state.keys(bucket).sort());
      }
    }
    this.#changed.clear();
    this.#met.clear();
    this.#latest = undefined;
    this.reducer.endBatch();
  }

  nextEmitMs(): number {
    return this.emit === "append" ? this.#firstEndMs : Infinity;
  }

  /** Emits a closed window's rows. False if it had to stop: only the other keys then remain. */
  #emitAll(window: Window): boolean {
    const { context } = this;
    const { bucket } = window;
    for (const keyId of context.state.keysIn({ bucket })) {
      if (!context.mayFire(window.endMs - 1)) {
        // A window that closes within one batch is dropped whole, which logs far less.
        for (const emitted of context.state.keysIn({ bucket, before: keyId })) {
          context.state.cell(bucket, emitted).set(undefined);
        }
        return false;
      }
      this.#emit(window, [keyId]);
    }
    return true;
  }

  /** Emits a closed window's last updates. False if dropping it has to wait. */
  #emitLast(window: Window, watermarkMs: number): boolean {
    const mayDrop = this.context.mayFire(window.endMs - 1);
    // Only this batch knows which keys changed, so no closed window's updates can wait.
    const closed = mayDrop
      ? [window]
      : [...this.#changed.keys()].filter((w) => w.endMs <= watermarkMs);
    for (const each of closed.sort((a, b) => a.endMs - b.endMs)) {
      this.#emit(each, this.#changed.get(each) ?? []);
      this.#changed.delete(each);
    }
    return mayDrop;
  }

  #add(item: KeyedItem, spans: readonly Span[]): void {
    const cells = this.#cells;
    const targets = this.#targets;
    if (targets.length !== spans.length) cells.length = targets.length = spans.length;
    for (let index = 0; index < spans.length; index++) {
      const span = spans[index] as Span;
      // Most events are in the window of the one before, and looking one up by its end is slow.
      if (this.#latest?.endMs !== span.endMs) {
        this.#latest = this.#met.get(span.endMs) ?? this.#open(span);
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

  #open(span: Span): Window {
    const window = this.#windowOf(span);
    this.#met.set(window.endMs, window);
    if (!this.context.state.isStored(window.bucket)) this.#buckets.add(window.bucket);
    this.#firstEndMs = Math.min(this.#firstEndMs, window.endMs);
    return window;
  }

  #windowOf({ startMs, endMs }: Span): Window {
    const bucket = `${startMs}:${endMs}`;
    if (this.context.state.isStored(bucket)) return { startMs, endMs, bucket };
    // If a zone's rules have changed since a window was opened, it keeps the start that it had.
    const next = this.#buckets.first(bucket);
    return endOf(next) === endMs ? windowIn(next as string) : { startMs, endMs, bucket };
  }

  #note({ endMs }: Span, keyId: string): void {
    const window = this.#met.get(endMs) as Window;
    this.#changed.set(window, (this.#changed.get(window) ?? new Set<string>()).add(keyId));
  }

  #emit(window: Window, keyIds: Iterable<string>): void {
    for (const keyId of keyIds) {
      const accumulators = this.context.state.peek(window.bucket, keyId) as Accumulators;
      this.reducer.emit(this.context, keyId, accumulators, window);
    }
  }
}

/** The window that a bucket's name stands for. */
export function windowIn(bucket: string): Window {
  return { startMs: Number(bucket.slice(0, bucket.indexOf(":"))), endMs: endOf(bucket), bucket };
}

function endOf(bucket: string | undefined): number {
  return bucket === undefined ? Infinity : Number(bucket.slice(bucket.indexOf(":") + 1));
}

function endsSooner(bucket: string, other: string): boolean {
  return endOf(bucket) < endOf(other);
}
