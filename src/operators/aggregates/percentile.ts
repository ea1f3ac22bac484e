import { invalidPipeline } from "../../errors.js";
import type { Decimal } from "../../values/decimal.js";
import { builtIn, type Aggregate, type Selector } from "./aggregate.js";
import {
  addToHistogram,
  emptyHistogram,
  mergeHistograms,
  quantile,
  type Histogram,
} from "./histogram.js";
import {
  checkNumeric,
  exactLimit,
  MAX_MAGNITUDE,
  numberOf,
  requireSelector,
  type ExactnessOptions,
} from "./inputs.js";

/**
 * SQL's `percentile_cont`: a fraction of 0.5 gives the median. Exact up to `exactUpTo` different
 * values, however often they repeat. Past that it is within 0.4% for values of one sign that span
 * up to nine orders of magnitude.
 */
export function percentile<T>(
  selector: Selector<T, number | bigint | Decimal>,
  fraction: number,
  options?: ExactnessOptions,
): Aggregate<T, number | null> {
  const select = requireSelector("percentile", selector);
  if (typeof fraction !== "number" || !(fraction >= 0 && fraction <= 1)) {
    throw invalidPipeline(
      "percentile",
      `the fraction must be from 0 to 1, not ${String(fraction)}. For the 95th percentile, write 0.95.`,
    );
  }
  const limit = exactLimit("percentile", options);
  return builtIn<T, number, Histogram, number | null>({
    kind: `percentile(${limit})`,
    select,
    // Adding zero turns -0 into 0.
    check: (selected) => numberOf(checkNumeric("percentile", selected, MAX_MAGNITUDE)) + 0,
    initial: emptyHistogram,
    add: (histogram, value) => addToHistogram(histogram, value, limit),
    merge: (earlier, later) => mergeHistograms(earlier, later, limit),
    result: (histogram) => quantile(histogram, fraction),
  });
}
