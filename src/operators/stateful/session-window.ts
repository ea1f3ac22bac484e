import { isIndexBucket, type StateRange } from "../../log/step-data.js";
import {
  anyLaterTime,
  behindWatermark,
  type CellFormat,
  type KeyedItem,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import type { Cell } from "../runtime/step-state.js";
import { limitOf, sessionEndMs } from "../windows/session.js";
import type { SessionWindows } from "../windows/window.js";
import { type Expired, expiryKey, ExpiryQueue } from "./expiry-queue.js";
import {
  type Accumulators,
  type Columns,
  migrateAccumulators,
  Reducer,
  storedColumnsOf,
} from "./reducer.js";
import { SessionChanges } from "./session-changes.js";
import {
  PARTS,
  type Recut,
  type Session,
  SessionCutter,
  SESSIONS,
  type StoredSession,
} from "./session-cuts.js";
import { readFirstFormatKey, readTimelineKey, timelineKey, timelineRange } from "./timeline.js";
import { Cutoff } from "./cutoff.js";

/**
 * Each session's start, under its end less the gap and its key. That is the time of its last event,
 * unless `maxDuration` cut it short. Empty under "complete".
 */
const CLOSING = "#closing";

type Emit = "append" | "complete" | "changes";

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

/** Under "append" there is no lateness, since a late event can take a session's row away. */
export function sessionAggregate(
  windows: SessionWindows,
  columns: Columns,
  emit: Emit,
  latenessMs = 0,
): StepDefinition {
  return {
    layout: `aggregate over ${windows.description} with emit "${emit}"`,
    columns: storedColumnsOf(columns),
    aggregates: columns,
    canRefuseLate: true,
    hasLateness: latenessMs > 0,
    // A session that ends at the watermark is still open, and its row is 1 ms before its end.
    holdBackMs: latenessMs + 1,
    settlesAfterMs: latenessMs,
    nextDueAfter: anyLaterTime,
    cellFormat: sessionCells(emit),
    create: (context) =>
      new SessionAggregate(context, windows, new Reducer(columns), emit, latenessMs),
    migrateCell(old) {
      if (isIndexBucket(old.bucket)) return old.value;
      if (old.bucket === PARTS) return migrateAccumulators(columns, old.value as Accumulators, old);
      const [lastMs, accumulators] = old.value as StoredSession;
      return [lastMs, migrateAccumulators(columns, accumulators, old)];
    },
  };
}

class SessionAggregate implements Operator {
  readonly #cutter: SessionCutter;
  readonly #cutoff: Cutoff;
  /** Absent under "complete", which keeps its closed sessions. */
  readonly #closing: ExpiryQueue | undefined;
  readonly #changes: SessionChanges | undefined;
  readonly #hasLimit: boolean;
  #watermarkMs = -Infinity;
  #isChanged = false;

  constructor(
    private readonly context: StepContext,
    private readonly windows: SessionWindows,
    private readonly reducer: Reducer,
    emit: Emit,
    latenessMs: number,
  ) {
    const { state } = context;
    this.#cutter = new SessionCutter(state, windows, reducer);
    this.#cutoff = new Cutoff(state, latenessMs);
    this.#hasLimit = windows.maxDurationMs !== undefined;
    // An event exactly one gap after the last still joins, so a session closes just past its end.
    const lifeMs = windows.gapMs + latenessMs;
    if (emit !== "complete") this.#closing = new ExpiryQueue(state, CLOSING, lifeMs);
    if (emit === "changes") this.#changes = new SessionChanges(context, windows, reducer);
  }

  get heldAtMs(): number | undefined {
    return this.#changes?.heldAtMs;
  }

  *needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    const { state } = this.context;
    const keyIds = new Set(inputs.flat().map((item) => item.keyId));
    yield* this.#cutoff.needs();
    if (this.#hasLimit)
      for (const id of keyIds) yield timelineRange(PARTS, id, -Infinity, Infinity);
    if (this.#closing === undefined) {
      yield { bucket: SESSIONS };
      return;
    }
    // Any session of these keys can leave the queue, and the one after it then be the first.
    let deletions = 0;
    for (const keyId of keyIds) {
      const sessions = timelineRange(SESSIONS, keyId, -Infinity, Infinity);
      yield sessions;
      for (const key of state.keysIn(sessions)) {
        const [lastMs] = state.peek(SESSIONS, key) as StoredSession;
        const from = expiryKey(this.#closingTime(readTimelineKey(key).timeMs, lastMs), keyId);
        yield { bucket: CLOSING, from, limit: 1 };
        deletions++;
      }
    }
    const sessionOf = ({ id, value }: Expired) => timelineRange(SESSIONS, id, value);
    yield* this.#closing.needs(watermarkMs, sessionOf, deletions);
    if (this.#hasLimit) {
      yield* this.#closing.needs(watermarkMs, ({ id, value }) =>
        timelineRange(PARTS, id, value, limitOf(this.windows, value) - 1),
      );
    }
  }

  onItem(item: KeyedItem): void {
    const { keyId, timeMs } = item;
    const watermarkMs = this.context.watermarkFor(item);
    if (timeMs < this.#cutoff.at(watermarkMs)) {
      const reason = behindWatermark(item, watermarkMs) + this.#cutoff.explain(watermarkMs);
      return this.context.late(item, reason);
    }
    const recut = this.#cutter.recut(keyId, timeMs);
    const { startMs, accumulators } = recut.after[0] as Session;
    // Once no event can come before a session, it is never cut again.
    if (this.#hasLimit && startMs > this.#cutoff.at(this.#watermarkMs)) {
      const cell = this.context.state.cell<Accumulators>(PARTS, timelineKey(keyId, timeMs));
      const part = cell.value ?? this.reducer.initial();
      this.reducer.add([accumulators, part], item);
      cell.set(part);
    } else {
      this.reducer.add([accumulators], item);
    }
    this.#store(keyId, recut);
    this.#isChanged = true;
  }

  onWatermark(watermarkMs: number): void {
    this.#watermarkMs = watermarkMs;
    const closing = this.#closing;
    while (closing?.hasExpired(watermarkMs)) {
      const rowMs = closing.firstTimeMs + this.windows.gapMs - 1;
      if (!this.context.mayFire(Math.min(rowMs, this.heldAtMs ?? Infinity))) return;
      const { id: keyId, value: startMs } = closing.takeFirst();
      const cell = this.#cell(keyId, startMs);
      const session = cell.value as StoredSession;
      if (this.#changes === undefined) this.#emit(keyId, startMs, session);
      if (this.#hasLimit) this.#forgetParts(keyId, startMs, session[0]);
      cell.set(undefined);
    }
  }

  onBatchEnd(): void {
    if (this.#closing === undefined && this.#isChanged) this.#emitAll();
    this.#isChanged = false;
    this.#changes?.emit();
    this.#cutoff.save();
    this.reducer.endBatch();
  }

  /** Under "changes" too: while a row can change, later steps must not count idle time past it. */
  nextEmitMs(): number {
    return this.#closing?.nextMs ?? Infinity;
  }

  #store(keyId: string, { before, after }: Recut): void {
    // Only the first can keep its start, and with it its cell. Most events do no more than that.
    const [first] = after as [Session];
    const kept = before[0]?.startMs === first.startMs ? before[0] : undefined;
    const keepsEnd = kept?.lastMs === first.lastMs;
    for (const old of before) {
      if (old !== kept) this.#set(old.cell, keyId, old.startMs, undefined);
      if (old === kept && keepsEnd) continue;
      this.#closing?.delete(this.#closingTime(old.startMs, old.lastMs), keyId);
    }
    for (const session of after) {
      const { startMs, lastMs, accumulators } = session;
      const cell = session === first && kept ? kept.cell : this.#cell(keyId, startMs);
      this.#set(cell, keyId, startMs, [lastMs, accumulators]);
      if (session === first && keepsEnd) continue;
      this.#closing?.add(this.#closingTime(startMs, lastMs), keyId, startMs);
    }
  }

  #set(cell: Cell<StoredSession>, keyId: string, startMs: number, value?: StoredSession): void {
    this.#changes?.note(cell, keyId, startMs, value);
    cell.set(value);
  }

  #closingTime(startMs: number, lastMs: number): number {
    return sessionEndMs(this.windows, startMs, lastMs) - this.windows.gapMs;
  }

  #forgetParts(keyId: string, startMs: number, lastMs: number): void {
    const { state } = this.context;
    for (const key of state.keysIn(timelineRange(PARTS, keyId, startMs, lastMs))) {
      state.cell(PARTS, key).set(undefined);
    }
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
    const endMs = sessionEndMs(this.windows, startMs, lastMs);
    this.reducer.emit(this.context, keyId, accumulators, { startMs, endMs });
  }

  #cell(keyId: string, startMs: number): Cell<StoredSession> {
    return this.context.state.cell(SESSIONS, timelineKey(keyId, startMs));
  }
}
