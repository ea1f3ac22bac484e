import { copyValue } from "../../values/storable.js";
import { builtIn, type Aggregate, type Selector } from "./aggregate.js";
import { copyKept, optionalSelector } from "./inputs.js";

type Held = [timeMs: number, value: unknown] | null;

/** The event with the earliest event time; on a tie, the first to arrive. */
export function first<T>(): Aggregate<T, T | null>;
/** The value with the earliest event time; on a tie, the first to arrive. */
export function first<T, V>(selector: Selector<T, V>): Aggregate<T, V | null>;
export function first<T, V>(selector?: Selector<T, V>): Aggregate<T, V | null> {
  return byTime("first", selector, (timeMs, heldMs) => timeMs < heldMs);
}

/** The event with the latest event time; on a tie, the last to arrive. */
export function last<T>(): Aggregate<T, T | null>;
/** The value with the latest event time; on a tie, the last to arrive. */
export function last<T, V>(selector: Selector<T, V>): Aggregate<T, V | null>;
export function last<T, V>(selector?: Selector<T, V>): Aggregate<T, V | null> {
  return byTime("last", selector, (timeMs, heldMs) => timeMs >= heldMs);
}

function byTime<T, V>(
  name: string,
  selector: Selector<T, V> | undefined,
  replaces: (timeMs: number, heldMs: number) => boolean,
): Aggregate<T, V | null> {
  return builtIn<T, unknown, Held, V | null>({
    kind: name,
    select: optionalSelector(name, selector),
    check: (selected) => copyKept(name, selected),
    initial: () => null,
    add: (held, value, timeMs) => (!held || replaces(timeMs, held[0]) ? [timeMs, value] : held),
    merge: (earlier, later) =>
      !earlier || (later && replaces(later[0], earlier[0])) ? later : earlier,
    result: (held) => (held ? copyValue(held[1] as V, name) : null),
  });
}
