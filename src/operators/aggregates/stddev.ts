import { checkFlag, checkOptionNames } from "../../options/checks.js";
import { Decimal } from "../../values/decimal.js";
import { builtIn, type Aggregate, type Selector } from "./aggregate.js";
import { checkNumeric, requireSelector, type Numeric } from "./inputs.js";

/** Small enough that a sum of squares cannot overflow. */
const MAX_MAGNITUDE = 1e140;

/**
 * Welford's method, on distances from the first value. That keeps every digit of values that are
 * large and close together, such as meter readings.
 */
type Moments = [count: number, origin: Numeric, mean: number, squares: number];

export interface StddevOptions {
  /** Divide by n, as `stddev_pop` does, instead of n - 1. */
  readonly population?: boolean;
}

/** The sample standard deviation, as in SQL: null with fewer than two values. */
export function stddev<T>(
  selector: Selector<T, number | bigint | Decimal>,
  options?: StddevOptions,
): Aggregate<T, number | null> {
  checkOptionNames(options ?? {}, ["population"], "stddev");
  const correction = checkFlag(options?.population, "stddev, population") ? 0 : 1;
  return builtIn<T, Numeric, Moments, number | null>({
    kind: "stddev",
    select: requireSelector("stddev", selector),
    check: (selected) => checkNumeric("stddev", selected, MAX_MAGNITUDE),
    initial: () => [0, 0, 0, 0],
    add(moments, value) {
      if (moments[0]++ === 0) moments[1] = value;
      const distance = difference(value, moments[1]);
      const step = distance - moments[2];
      moments[2] += step / moments[0];
      moments[3] += step * (distance - moments[2]);
      return moments;
    },
    merge(earlier, later) {
      if (earlier[0] === 0) return later;
      if (later[0] === 0) return earlier;
      const count = earlier[0] + later[0];
      const step = difference(later[1], earlier[1]) + (later[2] - earlier[2]);
      const share = later[0] / count;
      const squares = earlier[3] + later[3] + step * step * earlier[0] * share;
      return [count, earlier[1], earlier[2] + step * share, squares];
    },
    result: ([count, , , squares]) =>
      count > correction ? Math.sqrt(squares / (count - correction)) : null,
  });
}

function difference(a: Numeric, b: Numeric): number {
  if (typeof a === "number" && typeof b === "number") return a - b;
  if (typeof a === "object" || typeof b === "object") return Decimal.from(a).subtract(b).toNumber();
  const areWhole = Number.isInteger(Number(a)) && Number.isInteger(Number(b));
  return areWhole ? Number(BigInt(a) - BigInt(b)) : Number(a) - Number(b);
}
