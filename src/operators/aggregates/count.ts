import { builtIn, type Aggregate, type Selector } from "./aggregate.js";
import { optionalSelector } from "./inputs.js";

/** Counts events. With a selector, counts those for which it gives neither null nor undefined. */
export function count<T>(selector?: Selector<T, unknown>): Aggregate<T, number> {
  return builtIn<T, unknown, number, number>({
    kind: "count",
    select: optionalSelector("count", selector),
    check: (selected) => selected,
    initial: () => 0,
    add: (total) => total + 1,
    merge: (earlier, later) => earlier + later,
    result: (total) => total,
  });
}
