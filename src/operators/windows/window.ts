/** A window includes its start and not its end. */
export interface Span {
  readonly startMs: number;
  readonly endMs: number;
}

/** Windows whose bounds follow from an event's time alone. */
export interface FixedWindows {
  readonly kind: "fixed";
  /** Such as `tumbling(1h)`. It is stored: equal windows must always give equal text. */
  readonly description: string;
  /** The windows that hold this time, earliest end first. Callers must not change the array. */
  spansAt(timeMs: number): readonly Span[];
}

export interface SessionWindows {
  readonly kind: "session";
  readonly description: string;
  readonly gapMs: number;
}

export interface SlidingWindows {
  readonly kind: "sliding";
  readonly description: string;
  readonly sizeMs: number;
}

/** Made by `tumbling`, `hopping`, `sliding` or `session`. */
export type Windows = FixedWindows | SlidingWindows | SessionWindows;
