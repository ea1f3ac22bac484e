import type { StateRange } from "../../log/step-data.js";
import {
  anyLaterTime,
  behindWatermark,
  type CellFormat,
  type KeyedItem,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import { AFTER_NUMBERS, groupOf, numberAt, sortableNumber } from "../runtime/sortable.js";
import type { Cell } from "../runtime/step-state.js";
import type { SessionWindows } from "../windows/window.js";
import { type Expired, expiryKey, ExpiryQueue } from "./expiry-queue.js";
import {
  type Accumulators,
  type Columns,
  migrateAccumulators,
  Reducer,
  storedColumnsOf,
} from "./reducer.js";
import { readFirstFormatKey, readTimelineKey, timelineKey, timelineRange } from "./timeline.js";

/** Each session, under its key and start. */
const SESSIONS = "sessions";
/** Each session's start, under the time of its last event and its key. Empty under "complete". */
const CLOSING = "#closing";

export type StoredSession = [lastMs: number, accumulators: Accumulators];

type Emit = "append" | "complete";

interface Session {
  readonly cell: Cell<StoredSession>;
  /** The times of its first and last events. */
  readonly startMs: number;
  readonly lastMs: number;
  readonly accumulators: Accumulators;
}

function sessionCells(emit: Emit): CellFormat {
  return {
    version: 2,
    *convert([, key, value]) {
      const { keyId, timeMs: startMs } = readFirstFormatKey(key);
      yield [SESSIONS, timelineKey(keyId, startMs), value];
      if (emit === "append")
        yield [CLOSING, expiryKey((value as StoredSession)[0], keyId), startMs];
    },
  };
}

export function sessionAggregate(
  windows: SessionWindows,
  columns: Columns,
  emit: Emit,
): StepDefinition {
  return {
    layout: `aggregate over ${windows.description} with emit "${emit}"`,
    columns: storedColumnsOf(columns),
    aggregates: columns,
    canRefuseLate: true,
    // A session that ends at the watermark is still open, and its row is 1 ms before its end.
    holdBackMs: 1,
    nextDueAfter: anyLaterTime,
    cellFormat: sessionCells(emit),
    create: (context) => new SessionAggregate(context, windows.gapMs, new Reducer(columns), emit),
    migrateCell(old) {
      if (old.bucket === CLOSING) return old.value;
      const [lastMs, accumulators] = old.value as StoredSession;
      return [lastMs, migrateAccumulators(columns, accumulators, old)];
    },
  };
}

class SessionAggregate implements Operator {
  /** Absent under "complete", which keeps its closed sessions. */
  readonly #closing: ExpiryQueue | undefined;
  #isChanged = false;

  constructor(
    private readonly context: StepContext,
    private readonly gapMs: number,
    private readonly reducer: Reducer,
    emit: Emit,
  ) {
    // An event exactly one gap after the last still joins, so a session closes just past its end.
    if (emit === "append") this.#closing = new ExpiryQueue(context.state, CLOSING, gapMs);
  }

  *needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    if (this.#closing === undefined) {
      yield { bucket: SESSIONS };
      return;
    }
    const { state } = this.context;
    const items = inputs.flat();
    const sessionOf = ({ id, value }: Expired) => timelineRange(SESSIONS, id, value);
    // A record can join two sessions, and so take both out of the queue.
    yield* this.#closing.needs(watermarkMs, sessionOf, 2 * items.length);
    for (const keyId of new Set(items.map((item) => item.keyId))) {
      const sessions = timelineRange(SESSIONS, keyId, -Infinity, Infinity);
      yield sessions;
      for (const key of state.keysIn(sessions)) {
        const from = expiryKey((state.peek(SESSIONS, key) as StoredSession)[0], keyId);
        yield { bucket: CLOSING, from, limit: 1 };
      }
    }
  }

  onItem(item: KeyedItem): void {
    const { keyId, timeMs } = item;
    const watermarkMs = this.context.watermarkFor(item);
    if (timeMs < watermarkMs) return this.context.late(item, behindWatermark(item, watermarkMs));

    const [earlier, later] = this.#joinedBy(item);
    const accumulators =
      earlier && later
        ? this.reducer.merge(earlier.accumulators, later.accumulators)
        : ((earlier ?? later)?.accumulators ?? this.reducer.initial());
    this.reducer.add([accumulators], item);

    const startMs = earlier?.startMs ?? timeMs;
    const lastMs = later?.lastMs ?? Math.max(timeMs, earlier?.lastMs ?? timeMs);
    later?.cell.set(undefined);
    (earlier?.cell ?? this.#cell(keyId, startMs)).set([lastMs, accumulators]);
    this.#isChanged = true;
    if (earlier?.lastMs === lastMs) return;
    if (earlier) this.#closing?.delete(earlier.lastMs, keyId);
    // This replaces the later session's entry, if there is one.
    this.#closing?.add(lastMs, keyId, startMs);
  }

  onWatermark(watermarkMs: number): void {
    const closing = this.#closing;
    while (closing?.hasExpired(watermarkMs)) {
      if (!this.context.mayFire(closing.firstTimeMs + this.gapMs - 1)) return;
      const { id: keyId, value: startMs } = closing.takeFirst();
      const cell = this.#cell(keyId, startMs);
      this.#emit(keyId, startMs, cell.value as StoredSession);
      cell.set(undefined);
    }
  }

  onBatchEnd(): void {
    if (this.#closing === undefined && this.#isChanged) this.#emitAll();
    this.#isChanged = false;
    this.reducer.endBatch();
  }

  nextEmitMs(): number {
    return this.#closing?.nextMs ?? Infinity;
  }

  /** The sessions within a gap of the record: one that starts at or before it, and one after. */
  #joinedBy({ keyId, timeMs }: KeyedItem): [Session | undefined, Session | undefined] {
    const { state } = this.context;
    const group = groupOf(keyId);
    const justAfter = group + sortableNumber(timeMs + 1);
    const earlierKey = state.lastKey({ bucket: SESSIONS, from: group, before: justAfter });
    const laterKey = state.firstKey({
      bucket: SESSIONS,
      from: justAfter,
      before: group + AFTER_NUMBERS,
    });
    const earlier = this.#sessionAt(earlierKey, group);
    const later = this.#sessionAt(laterKey, group);
    return [
      earlier && timeMs <= earlier.lastMs + this.gapMs ? earlier : undefined,
      later && timeMs >= later.startMs - this.gapMs ? later : undefined,
    ];
  }

  #sessionAt(key: string | undefined, group: string): Session | undefined {
    if (key === undefined) return undefined;
    const cell = this.context.state.cell<StoredSession>(SESSIONS, key);
    const [lastMs, accumulators] = cell.value as StoredSession;
    return { cell, startMs: numberAt(key, group.length), lastMs, accumulators };
  }

  /** In order of start, then key. */
  #emitAll(): void {
    const { state } = this.context;
    const sessions = state.keys(SESSIONS).map((key) => ({ key, ...readTimelineKey(key) }));
    sessions.sort((a, b) => a.timeMs - b.timeMs || (a.keyId < b.keyId ? -1 : 1));
    for (const { key, keyId, timeMs } of sessions) {
      this.#emit(keyId, timeMs, state.peek(SESSIONS, key) as StoredSession);
    }
  }

  #emit(keyId: string, startMs: number, [lastMs, accumulators]: StoredSession): void {
    this.reducer.emit(this.context, keyId, accumulators, { startMs, endMs: lastMs + this.gapMs });
  }

  #cell(keyId: string, startMs: number): Cell<StoredSession> {
    return this.context.state.cell(SESSIONS, timelineKey(keyId, startMs));
  }
}
