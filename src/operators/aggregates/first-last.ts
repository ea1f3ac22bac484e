import { copyValue } from "../../values/storable.js";
import { builtIn, type Aggregate, type Selector } from "./aggregate.js";
import { copyKept, optionalSelector } from "./inputs.js";

/** The finer digits are left out where there are none, as in all that the first release stored. */
type Kept = [timeMs: number, value: unknown, finerNs?: number];
type Held = Kept | null;

/** The event with the earliest event time; on a tie, the first to arrive. */
export function first<T>(): Aggregate<T, T | null>;
/** The value with the earliest event time; on a tie, the first to arrive. */
export function first<T, V>(selector: Selector<T, V>): Aggregate<T, V | null>;
export function first<T, V>(selector?: Selector<T, V>): Aggregate<T, V | null> {
  return byTime("first", selector, (laterBy) => laterBy < 0);
}

/** The event with the latest event time; on a tie, the last to arrive. */
export function last<T>(): Aggregate<T, T | null>;
/** The value with the latest event time; on a tie, the last to arrive. */
export function last<T, V>(selector: Selector<T, V>): Aggregate<T, V | null>;
export function last<T, V>(selector?: Selector<T, V>): Aggregate<T, V | null> {
  return byTime("last", selector, (laterBy) => laterBy >= 0);
}

function byTime<T, V>(
  name: string,
  selector: Selector<T, V> | undefined,
  wins: (laterBy: number) => boolean,
): Aggregate<T, V | null> {
  const replaces = (held: Kept, timeMs: number, finerNs = 0): boolean =>
    wins(timeMs - held[0] || finerNs - (held[2] ?? 0));
  return builtIn<T, unknown, Held, V | null>({
    kind: name,
    select: optionalSelector(name, selector),
    check: (selected) => copyKept(name, selected),
    initial: () => null,
    add(held, value, timeMs, finerNs) {
      if (held && !replaces(held, timeMs, finerNs)) return held;
      return finerNs ? [timeMs, value, finerNs] : [timeMs, value];
    },
    merge: (earlier, later) =>
      !earlier || (later && replaces(earlier, later[0], later[2])) ? later : earlier,
    result: (held) => (held ? copyValue(held[1] as V, name) : null),
  });
}
