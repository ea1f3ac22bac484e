import { invariant } from "../../errors.js";
import { Decimal } from "../../values/decimal.js";
import { addBigint, addNumber, addSum, type ExactSum } from "./exact-sum.js";
import type { Numeric } from "./inputs.js";

/**
 * An exact total that also counts its values by kind, since their kinds decide the result's type
 * and scale. So it can hold decimals, and a value that is taken back leaves no trace. It is stored.
 */
export interface Tally {
  integers: number;
  bigints: number;
  /** Numbers that have a fraction, or are too large to be exact. */
  floats: number;
  /** The total of those three kinds. Its header is not used. */
  binary: ExactSum;
  /** An entry for each scale that is among the values, least scale first. */
  decimals: [count: number, total: Decimal][];
}

export function emptyTally(): Tally {
  return { integers: 0, bigints: 0, floats: 0, binary: [0], decimals: [] };
}

export function addToTally(tally: Tally, value: Numeric): Tally {
  return change(tally, 1, value);
}

export function takeFromTally(tally: Tally | ExactSum, value: Numeric): Tally {
  invariant(!Array.isArray(tally), "a total that is retracted from began as initialRetractable()");
  return change(tally, -1, value);
}

export function mergeTallies(into: Tally, other: Tally): Tally {
  into.integers += other.integers;
  into.bigints += other.bigints;
  into.floats += other.floats;
  addSum(into.binary, other.binary);
  for (const [count, total] of other.decimals) changeDecimals(into, count, total);
  return into;
}

export function countOf({ integers, bigints, floats, decimals }: Tally): number {
  return decimals.reduce((all, [count]) => all + count, integers + bigints + floats);
}

function change(tally: Tally, sign: 1 | -1, value: Numeric): Tally {
  if (typeof value === "number") {
    tally[Number.isSafeInteger(value) ? "integers" : "floats"] += sign;
    addNumber(tally.binary, sign * value);
  } else if (typeof value === "bigint") {
    tally.bigints += sign;
    addBigint(tally.binary, sign > 0 ? value : -value);
  } else {
    changeDecimals(tally, sign, sign > 0 ? value : value.negate());
  }
  return tally;
}

function changeDecimals({ decimals }: Tally, count: number, amount: Decimal): void {
  let index = 0;
  while (index < decimals.length && decimals[index]![1].scale < amount.scale) index++;
  const entry = decimals[index];
  if (entry?.[1].scale !== amount.scale) decimals.splice(index, 0, [count, amount]);
  else if ((entry[0] += count) === 0) decimals.splice(index, 1);
  else entry[1] = new Decimal(entry[1].units + amount.units, amount.scale);
}
