import type { StateRange } from "../../log/step-data.js";
import { formatDuration } from "../../options/duration.js";
import { behindWatermark, isoOf, type KeyedItem, type StepContext } from "../runtime/operator.js";

/** The bucket and key of a step's `Note`. One with no lateness has none. */
const NOTE = ["#lateness", ""] as const;

/** The lateness for which the state is kept, and the time from which it is whole. */
type Note = readonly [latenessMs: number, wholeFromMs: number];

/**
 * Turns away the events that are too late for a step which compares each with its neighbours in
 * time. After a deployment raises `lateness`, those include any whose neighbours it has forgotten.
 */
export class LatenessGate {
  readonly needs: StateRange = { bucket: NOTE[0] };
  readonly #startMs: number;
  #wholeFromMs: number | undefined;

  constructor(
    private readonly context: StepContext,
    private readonly latenessMs: number,
  ) {
    this.#startMs = context.watermarkMs;
  }

  /** Call before the step forgets anything, so that a changed lateness is noted in time. */
  open(): number {
    return (this.#wholeFromMs ??= this.#renewNote());
  }

  /** False if the event has been reported late. */
  admits(item: KeyedItem): boolean {
    const { context, latenessMs } = this;
    const watermarkMs = context.watermarkFor(item);
    const wholeFromMs = this.open();
    if (item.timeMs < watermarkMs - latenessMs) {
      const excess =
        latenessMs > 0 ? `, by over its lateness of ${formatDuration(latenessMs)}` : "";
      context.late(item, behindWatermark(item, watermarkMs) + excess);
    } else if (item.timeMs < wholeFromMs) {
      context.late(
        item,
        `its time ${isoOf(item.timeMs)} is before ${isoOf(wholeFromMs)}. What the step had to ` +
          "compare it with was forgotten before its lateness was raised",
      );
    } else {
      return true;
    }
    return false;
  }

  #renewNote(): number {
    const { state } = this.context;
    const [keptForMs, notedMs] = state.peek<Note>(...NOTE) ?? [0, -Infinity];
    if (keptForMs === this.latenessMs) return notedMs;
    const wholeFromMs = Math.max(notedMs, this.#startMs - keptForMs);
    state.cell<Note>(...NOTE).set(this.latenessMs > 0 ? [this.latenessMs, wholeFromMs] : undefined);
    return wholeFromMs;
  }
}
