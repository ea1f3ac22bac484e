import type { StateRange } from "../../log/step-data.js";
import type { StepState } from "../runtime/step-state.js";

/** A step's notes on itself. One that has never had a `lateness` has no such bucket. */
export const LATENESS = "#lateness";
const CUTOFF = "cutoff";

/** The lateness that the step last ran with, and how far it had forgotten before that applied. */
type Stored = [latenessMs: number, forgottenMs: number];

/**
 * Where a step stops taking events: `lateness` behind the watermark. That point never goes
 * back when a deployment raises `lateness`, or an event would start a forgotten window again, and
 * its row would replace the true one.
 */
export class Cutoff {
  readonly #startWatermarkMs: number;
  #stored: Stored | undefined;
  #forgottenMs: number | undefined;

  constructor(
    private readonly state: StepState,
    readonly latenessMs: number,
  ) {
    this.#startWatermarkMs = state.watermarkMs;
  }

  *needs(): Generator<StateRange> {
    if (this.state.isStored(LATENESS)) yield { bucket: LATENESS };
  }

  at(watermarkMs: number): number {
    return Math.max(watermarkMs - this.latenessMs, this.#forgottenMs ?? this.#load());
  }

  /** For the reason of a late event. */
  explain(watermarkMs: number): string {
    if (this.latenessMs === 0) return "";
    const isRaised = this.at(watermarkMs) > watermarkMs - this.latenessMs;
    return isRaised
      ? "; that time was given up before lateness was raised"
      : "; that is beyond the step's lateness";
  }

  /** Call at the end of each batch. It writes only when `lateness` has changed. */
  save(): void {
    const forgottenMs = this.#forgottenMs ?? this.#load();
    if ((this.#stored?.[0] ?? 0) === this.latenessMs) return;
    const cell = this.state.cell<Stored>(LATENESS, CUTOFF);
    cell.set(this.latenessMs === 0 ? undefined : [this.latenessMs, forgottenMs]);
  }

  #load(): number {
    this.#stored = this.state.peek<Stored>(LATENESS, CUTOFF);
    const [latenessMs, forgottenMs] = this.#stored ?? [0, -Infinity];
    return (this.#forgottenMs = Math.max(forgottenMs, this.#startWatermarkMs - latenessMs));
  }
}
