import { Decimal, MAX_DIGITS } from "../../values/decimal.js";
import { builtIn, type Aggregate, type BuiltInAggregate, type Selector } from "./aggregate.js";
import { addBigint, addNumber, addSum, toBigint, toNumber, type ExactSum } from "./exact-sum.js";
import { checkNumeric, MAX_MAGNITUDE, requireSelector, type Numeric } from "./inputs.js";
import {
  addToTally,
  countOf,
  emptyTally,
  mergeTallies,
  takeFromTally,
  type Tally,
} from "./tally.js";

/** Only a selector whose type names Decimal gives one, so results of untyped events stay numbers. */
type Typed<V> = unknown extends V ? number | bigint : V;
type Total<V> = TotalOf<Typed<V>>;
type TotalOf<V> = V extends Decimal ? Decimal : V extends bigint ? bigint : number;
type Mean<V> = MeanOf<Typed<V>>;
type MeanOf<V> = V extends Decimal ? Decimal : number;

/** A total starts in the short form, which every release reads. Its first decimal lengthens it. */
type Running = ExactSum | Tally;

/** What the header of the short form means, which differs between `sum` and `avg`. */
interface Header {
  join(a: number, b: number): number;
  counts(header: number): Partial<Tally>;
}

/** A sum's header is the greatest of these that it has met. They are stored. */
const NOTHING = 0;
const SAFE_INTEGER = 1;
const BIGINT = 2;
const FLOAT = 3;

const GREATEST_KIND: Header = {
  join: Math.max,
  counts: (kind) => ({
    integers: Number(kind === SAFE_INTEGER),
    bigints: Number(kind === BIGINT),
    floats: Number(kind === FLOAT),
  }),
};

const VALUE_COUNT: Header = {
  join: (a, b) => a + b,
  counts: (count) => ({ integers: count }),
};

/** Enough that rounding a mean again, to cents, gives what rounding the exact mean would. */
const MEAN_SCALE = 18;
/** A mean in Spark SQL has this many digits more than its values. */
const MEAN_EXTRA_SCALE = 4;

/**
 * The exact total, rounded once. A total of whole numbers is never rounded: it is a bigint if any
 * value was one, or if it is beyond 2^53, just as such a number in a JSON body is. If any value was
 * a Decimal, so is the total.
 */
export function sum<T, V extends number | bigint | Decimal = number>(
  selector: Selector<T, V>,
): Aggregate<T, Total<V> | null> {
  return builtIn<T, Numeric, Running, Total<V> | null>({
    ...totalling("sum", selector, GREATEST_KIND),
    add(total, value) {
      if (typeof value === "object" || !Array.isArray(total)) {
        return addToTally(lengthened(total, GREATEST_KIND), value);
      }
      const met =
        typeof value === "bigint" ? BIGINT : Number.isSafeInteger(value) ? SAFE_INTEGER : FLOAT;
      if (met > total[0]) total[0] = met;
      return addValue(total, value);
    },
    result: (total) => totalOf(total) as Total<V> | null,
  });
}

/**
 * The mean: the exact total, rounded once, over the number of values. If any value was a Decimal,
 * so is the mean, with up to 18 digits after the point.
 */
export function avg<T, V extends number | bigint | Decimal = number | bigint>(
  selector: Selector<T, V>,
): Aggregate<T, Mean<V> | null> {
  return builtIn<T, Numeric, Running, Mean<V> | null>({
    ...totalling("avg", selector, VALUE_COUNT),
    add(total, value) {
      if (typeof value === "object" || !Array.isArray(total)) {
        return addToTally(lengthened(total, VALUE_COUNT), value);
      }
      total[0]++;
      return addValue(total, value);
    },
    result: (total) => meanOf(total) as Mean<V> | null,
  });
}

/** Each has an `add` of its own, which is much quicker than one that both share. */
function totalling<T>(
  kind: string,
  selector: Selector<T, unknown>,
  header: Header,
): Omit<BuiltInAggregate<T, Numeric, Running, unknown>, "add" | "result"> {
  return {
    kind,
    select: requireSelector(kind, selector),
    check: (selected) => checkNumeric(kind, selected, MAX_MAGNITUDE),
    initial: () => [NOTHING],
    merge(earlier, later) {
      if (!Array.isArray(earlier) || !Array.isArray(later)) {
        return mergeTallies(lengthened(earlier, header), lengthened(later, header));
      }
      earlier[0] = header.join(earlier[0], later[0]);
      addSum(earlier, later);
      return earlier;
    },
    initialRetractable: emptyTally,
    retract: takeFromTally,
  };
}

function lengthened(total: Running, header: Header): Tally {
  if (!Array.isArray(total)) return total;
  return { ...emptyTally(), ...header.counts(total[0]), binary: total };
}

function addValue(total: ExactSum, value: number | bigint): ExactSum {
  if (typeof value === "number") addNumber(total, value);
  else addBigint(total, value);
  return total;
}

function totalOf(total: Running): Numeric | null {
  if (Array.isArray(total)) return binaryTotalOf(total, total[0]);
  if (total.decimals.length > 0) return decimalTotalOf(total);
  const { integers, bigints, floats } = total;
  const kind = floats > 0 ? FLOAT : bigints > 0 ? BIGINT : integers > 0 ? SAFE_INTEGER : NOTHING;
  return binaryTotalOf(total.binary, kind);
}

function binaryTotalOf(total: ExactSum, kind: number): number | bigint | null {
  if (kind === NOTHING) return null;
  if (kind === BIGINT) return toBigint(total);
  const nearest = toNumber(total);
  return kind === FLOAT || Number.isSafeInteger(nearest) ? nearest : toBigint(total);
}

/** The other values join as their own total: exactly if that is whole, and else as it prints. */
function decimalTotalOf({ binary, decimals }: Tally): Decimal {
  const isWhole = binary.every(Number.isInteger);
  const others = Decimal.from(isWhole ? toBigint(binary) : toNumber(binary));
  return decimals.reduce((all, [, total]) => all.add(total), others);
}

function meanOf(total: Running): number | Decimal | null {
  const [count, binary] = Array.isArray(total) ? [total[0], total] : [countOf(total), total.binary];
  if (count === 0) return null;
  if (Array.isArray(total) || total.decimals.length === 0) return toNumber(binary) / count;
  const exact = decimalTotalOf(total);
  const scale = Math.min(Math.max(MEAN_SCALE, exact.scale + MEAN_EXTRA_SCALE), MAX_DIGITS);
  const mean = exact.divide(count, scale, "half-up").trim();
  return mean.scale < exact.scale ? mean.round(exact.scale) : mean;
}
