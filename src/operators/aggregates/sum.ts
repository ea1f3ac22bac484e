import { builtIn, type Aggregate, type Selector } from "./aggregate.js";
import { addBigint, addNumber, addSum, toBigint, toNumber, type ExactSum } from "./exact-sum.js";
import { checkNumeric, MAX_MAGNITUDE, requireSelector } from "./inputs.js";

type Total<V> = V extends bigint ? bigint : number;

/** A sum's header is the greatest of these that it has met. They are stored. */
const NOTHING = 0;
const SAFE_INTEGER = 1;
const BIGINT = 2;
const FLOAT = 3;

/**
 * The exact total, rounded once. A total of whole numbers is never rounded: it is a bigint if any
 * value was one, or if it is beyond 2^53, just as such a number in a JSON body is.
 */
export function sum<T, V extends number | bigint = number>(
  selector: Selector<T, V>,
): Aggregate<T, Total<V> | null> {
  return builtIn<T, number | bigint, ExactSum, Total<V> | null>({
    kind: "sum",
    select: requireSelector("sum", selector),
    check: (selected) => checkNumeric("sum", selected, MAX_MAGNITUDE),
    initial: () => [NOTHING],
    add(total, value) {
      const met =
        typeof value === "bigint" ? BIGINT : Number.isSafeInteger(value) ? SAFE_INTEGER : FLOAT;
      if (met > total[0]) total[0] = met;
      return addValue(total, value);
    },
    merge(earlier, later) {
      earlier[0] = Math.max(earlier[0], later[0]);
      addSum(earlier, later);
      return earlier;
    },
    result: (total) => totalOf(total) as Total<V> | null,
  });
}

/** The mean: the exact total, rounded once, over the number of values. */
export function avg<T>(selector: Selector<T, number | bigint>): Aggregate<T, number | null> {
  // The header counts the values.
  return builtIn<T, number | bigint, ExactSum, number | null>({
    kind: "avg",
    select: requireSelector("avg", selector),
    check: (selected) => checkNumeric("avg", selected, MAX_MAGNITUDE),
    initial: () => [0],
    add(total, value) {
      total[0]++;
      return addValue(total, value);
    },
    merge(earlier, later) {
      earlier[0] += later[0];
      addSum(earlier, later);
      return earlier;
    },
    result: (total) => (total[0] === 0 ? null : toNumber(total) / total[0]),
  });
}

function addValue(total: ExactSum, value: number | bigint): ExactSum {
  if (typeof value === "number") addNumber(total, value);
  else addBigint(total, value);
  return total;
}

function totalOf(total: ExactSum): number | bigint | null {
  if (total[0] === NOTHING) return null;
  if (total[0] === BIGINT) return toBigint(total);
  const nearest = toNumber(total);
  return total[0] === FLOAT || Number.isSafeInteger(nearest) ? nearest : toBigint(total);
}
