import { keyOf } from "../../values/key.js";
import type { StepContext } from "../runtime/operator.js";
import type { Cell } from "../runtime/step-state.js";
import { sessionEndMs } from "../windows/session.js";
import type { SessionWindows } from "../windows/window.js";
import type { Reducer } from "./reducer.js";
import type { StoredSession } from "./session-cuts.js";

/** What a batch did to the session of one key and start. */
interface Change {
  readonly keyId: string;
  readonly startMs: number;
  /** The end of the row that earlier batches left, if they left one. */
  readonly sentEndMs: number | undefined;
  /** Kept here, since the session may be forgotten before the batch ends. */
  now: StoredSession | undefined;
}

/** Under `emit: "changes"`: a row for each session that a batch changed, and deletes for the old. */
export class SessionChanges {
  /** Later steps' watermark when the first change was made. No change is behind it. */
  heldAtMs: number | undefined;
  readonly #changes = new Map<Cell<StoredSession>, Change>();

  constructor(
    private readonly context: StepContext,
    private readonly windows: SessionWindows,
    private readonly reducer: Reducer,
  ) {}

  /** Call before the cell is set. */
  note(cell: Cell<StoredSession>, keyId: string, startMs: number, now?: StoredSession): void {
    this.heldAtMs ??= this.context.outputWatermarkMs;
    const change = this.#changes.get(cell);
    if (change) return void (change.now = now);
    this.#changes.set(cell, { keyId, startMs, sentEndMs: this.#endOf(startMs, cell.value), now });
  }

  emit(): void {
    for (const { keyId, startMs, sentEndMs, now } of this.#changes.values()) {
      const endMs = this.#endOf(startMs, now);
      if (sentEndMs !== undefined && sentEndMs !== endMs) this.#delete(keyId, startMs, sentEndMs);
      if (now) this.reducer.emit(this.context, keyId, now[1], { startMs, endMs: endMs as number });
    }
    this.#changes.clear();
    this.heldAtMs = undefined;
  }

  #delete(keyId: string, windowStartMs: number, windowEndMs: number): void {
    const identity = { key: keyOf(keyId), windowStartMs, windowEndMs, branch: "" };
    this.context.emit({ keyId, timeMs: windowEndMs - 1, identity, isDelete: true }, undefined);
  }

  #endOf(startMs: number, session: StoredSession | undefined): number | undefined {
    return session && sessionEndMs(this.windows, startMs, session[0]);
  }
}
