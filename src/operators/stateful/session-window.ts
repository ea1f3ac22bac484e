import {
  anyLaterTime,
  behindWatermark,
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
import { parseTimedKeys, timedKey, Timelines } from "../runtime/timelines.js";
import type { SessionWindows } from "../windows/window.js";

const BUCKET = "";

/** Stored under the session's start and key. */
type Stored = [lastMs: number, accumulators: Accumulators];

/** The times of a session's first and last events. */
interface Session {
  timeMs: number;
  lastMs: number;
}

export function sessionAggregate(
  windows: SessionWindows,
  columns: Columns,
  emit: "append" | "complete",
): StepDefinition {
  return {
    layout: `aggregate over ${windows.description} with emit "${emit}"`,
    columns: storedColumnsOf(columns),
    aggregates: columns,
    canRefuseLate: true,
    // A session that ends at the watermark is still open, and its row is 1 ms before its end.
    holdBackMs: 1,
    nextDueAfter: anyLaterTime,
    create: (context) => new SessionAggregate(context, windows.gapMs, new Reducer(columns), emit),
    migrateCell(old) {
      const [lastMs, accumulators] = old.value as Stored;
      return [lastMs, migrateAccumulators(columns, accumulators, old)];
    },
  };
}

class SessionAggregate implements Operator {
  readonly #sessions: Timelines<Session>;
  #isChanged = false;

  constructor(
    private readonly context: StepContext,
    private readonly gapMs: number,
    private readonly reducer: Reducer,
    private readonly emit: "append" | "complete",
  ) {
    // An event exactly one gap after the last still joins, so a session closes just past its end.
    this.#sessions = new Timelines((s) => (emit === "append" ? s.lastMs + gapMs + 1 : Infinity));
    for (const { timeMs, keyId } of parseTimedKeys(context.state.keys(BUCKET))) {
      this.#sessions.insert(keyId, { timeMs, lastMs: this.#read(keyId, timeMs)[0] });
    }
  }

  onItem(item: KeyedItem): void {
    const { keyId, timeMs } = item;
    const watermarkMs = this.context.watermarkFor(item);
    if (timeMs < watermarkMs) return this.context.late(item, behindWatermark(item, watermarkMs));

    const joined = this.#sessions
      .around(keyId, timeMs)
      .filter((s): s is Session => s !== undefined)
      .filter((s) => timeMs >= s.timeMs - this.gapMs && timeMs <= s.lastMs + this.gapMs);
    const [first, second] = joined.map((s) => (this.#cell(keyId, s.timeMs).value as Stored)[1]);
    const accumulators =
      first && second ? this.reducer.merge(first, second) : (first ?? this.reducer.initial());
    this.reducer.add([accumulators], item);

    const session = { timeMs, lastMs: timeMs };
    for (const part of joined) {
      session.timeMs = Math.min(session.timeMs, part.timeMs);
      session.lastMs = Math.max(session.lastMs, part.lastMs);
      this.#cell(keyId, part.timeMs).set(undefined);
      this.#sessions.remove(keyId, part);
    }
    this.#sessions.insert(keyId, session);
    this.#cell(keyId, session.timeMs).set([session.lastMs, accumulators]);
    this.#isChanged = true;
  }

  onWatermark(watermarkMs: number): void {
    this.#sessions.expire(watermarkMs, this.#close, ({ lastMs }) =>
      this.context.mayFire(lastMs + this.gapMs - 1),
    );
  }

  onBatchEnd(): void {
    if (this.emit === "complete" && this.#isChanged) {
      const keys = parseTimedKeys(this.context.state.keys(BUCKET).sort());
      for (const { timeMs, keyId } of keys) this.#emit(keyId, timeMs);
    }
    this.#isChanged = false;
    this.reducer.endBatch();
  }

  nextEmitMs(): number {
    return this.#sessions.nextExpiryMs();
  }

  readonly #close = (keyId: string, { timeMs }: Session): void => {
    this.#emit(keyId, timeMs);
    this.#cell(keyId, timeMs).set(undefined);
  };

  #emit(keyId: string, startMs: number): void {
    const [lastMs, accumulators] = this.#read(keyId, startMs);
    this.reducer.emit(this.context, keyId, accumulators, { startMs, endMs: lastMs + this.gapMs });
  }

  #read(keyId: string, startMs: number): Stored {
    return this.context.state.peek(BUCKET, timedKey(startMs, keyId)) as Stored;
  }

  #cell(keyId: string, startMs: number): Cell<Stored> {
    return this.context.state.cell(BUCKET, timedKey(startMs, keyId));
  }
}
