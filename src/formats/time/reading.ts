/** In the registry, since a pipeline file may have loaded its own copy of this module. */
const READING = Symbol.for("onceflow.time-reading");

/** What a reader finds besides the whole milliseconds that it returns. */
export interface TimeDetail {
  /** How far into its millisecond the time is, from 0 to 999,999. */
  finerNs: number;
  /** Why the number's unit may have been guessed wrongly, and what to do about it. */
  doubt: string | undefined;
}

/** Give a time reader this in place of the bare value, and it fills in the detail. */
export class TimeReading implements TimeDetail {
  readonly [READING] = true;
  value: unknown = undefined;
  finerNs = 0;
  doubt: string | undefined = undefined;
}

export function isReading(given: unknown): given is TimeReading {
  return typeof given === "object" && given !== null && READING in given;
}

/** What a second's decimals say beyond the millisecond. Digits after the ninth are dropped. */
export function finerNsOf(decimals = ""): number {
  return decimals.length > 3 ? Number(decimals.slice(3, 9).padEnd(6, "0")) : 0;
}
