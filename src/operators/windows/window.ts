/** A window includes its start and not its end. */
export interface Span {
  readonly startMs: number;
  readonly endMs: number;
}

/** Says which windows hold a time. */
export interface Schedule {
  /** Never none, earliest end first. Callers must not change the array. */
  spansAt(timeMs: number): readonly Span[];
}

/** Windows whose bounds follow from an event's time, and perhaps its key. */
export interface FixedWindows<K = unknown> extends Schedule {
  readonly kind: "fixed";
  /** Such as `tumbling(1h)`. It is stored: equal windows must always give equal text. */
  readonly description: string;
  /** If keys differ in their windows. It runs user code, and `spansAt` then only gives UTC's. */
  scheduleOf?(key: K): Schedule;
  /** No key's window ends after the given time and before the result. */
  nextEndAfter(timeMs: number): number;
  /** Whether two windows can have one end. */
  readonly canShareEnds: boolean;
  /** Whether a time with finer digits belongs to the millisecond after it. */
  readonly roundsUp?: boolean;
}

export interface SessionWindows {
  readonly kind: "session";
  readonly description: string;
  readonly gapMs: number;
  readonly maxDurationMs?: number;
}

export interface SlidingWindows {
  readonly kind: "sliding";
  readonly description: string;
  readonly sizeMs: number;
}

/** Made by `tumbling`, `hopping`, `sliding` or `session`. `K` is the key that they may look at. */
export type Windows<K = unknown> = FixedWindows<K> | SlidingWindows | SessionWindows;
