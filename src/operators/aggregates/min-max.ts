import { builtIn, type Aggregate, type Selector } from "./aggregate.js";
import { requireSelector } from "./inputs.js";
import {
  checkComparable,
  checkSameFamily,
  compare,
  compareScales,
  copyComparable,
  type Comparable,
} from "./order.js";

/** The least number, the earliest Date, or the first text by code point. */
export function min<T, V extends Comparable>(selector: Selector<T, V>): Aggregate<T, V | null> {
  return extreme("min", -1, selector);
}

/** The greatest number, the latest Date, or the last text by code point. */
export function max<T, V extends Comparable>(selector: Selector<T, V>): Aggregate<T, V | null> {
  return extreme("max", 1, selector);
}

function extreme<T, V>(
  name: string,
  sign: 1 | -1,
  selector: Selector<T, V>,
): Aggregate<T, V | null> {
  const better = (held: Comparable | null, value: Comparable | null): Comparable | null => {
    if (held === null || value === null) return held ?? value;
    return (sign * compare(value, held) || compareScales(value, held)) > 0 ? value : held;
  };
  return builtIn<T, Comparable, Comparable | null, V | null>({
    kind: name,
    select: requireSelector(name, selector),
    check: (selected) => checkComparable(name, selected),
    checkAgainst(held, value) {
      if (held !== null) checkSameFamily(name, held, value);
    },
    initial: () => null,
    add: better,
    merge: better,
    result: (held) => (held === null ? null : (copyComparable(held) as V)),
  });
}
