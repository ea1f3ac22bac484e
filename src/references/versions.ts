// Reference rows that hold from a time on, each until its key's next.
import { messageOf } from "../errors.js";
import { createTimeReader, type TimeOptions } from "../formats/time/reader.js";

/** One key's entries, in order of time. */
export interface Versions {
  readonly fromMs: readonly number[];
  readonly entries: readonly unknown[];
}

export function versionsOf(byTime: ReadonlyMap<number, unknown>): Versions {
  const fromMs = [...byTime.keys()].sort((a, b) => a - b);
  return { fromMs, entries: fromMs.map((ms) => byTime.get(ms)) };
}

/** Undefined before the first. */
export function entryAt({ fromMs, entries }: Versions, timeMs: number): unknown {
  let [begun, notBegun] = [0, fromMs.length];
  while (begun < notBegun) {
    const middle = (begun + notBegun) >>> 1;
    if ((fromMs[middle] as number) <= timeMs) begun = middle + 1;
    else notBegun = middle;
  }
  return begun === 0 ? undefined : entries[begun - 1];
}

/** Reads any spelling that `eventTime` takes. */
export function createValidFromReader(
  { timeFormat, timeZone }: TimeOptions,
  where: string,
): (value: unknown) => number {
  const read = createTimeReader({ timeFormat, timeZone }, where);
  return (value) => {
    if (value === null || value === "") {
      throw new Error("it is empty. Give new Date(0) for a row that has always held");
    }
    try {
      return read(value);
    } catch (cause) {
      // The reader's advice is for a source.
      const problem = messageOf(cause).replace(/^the event('s)? time/, "it");
      throw new Error(problem.replaceAll("eventTime", "validFrom").replace(" on the source", ""), {
        cause,
      });
    }
  };
}
