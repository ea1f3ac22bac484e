import { builtIn, type Aggregate, type Selector } from "./aggregate.js";
import { optionalSelector } from "./inputs.js";

/** Counts events. With a selector, counts those for which it gives neither null nor undefined. */
export function count<T>(selector?: Selector<T, unknown>): Aggregate<T, number> {
  return builtIn<T, true, number, number>({
    kind: "count",
    select: optionalSelector("count", selector),
    check: () => true,
    initial: () => 0,
    add: (total) => total + 1,
    retract: (total) => total - 1,
    merge: (earlier, later) => earlier + later,
    result: (total) => total,
  });
}
