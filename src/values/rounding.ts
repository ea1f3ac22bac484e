import { Refusal } from "../errors.js";

/**
 * "up" is away from zero and "down" is towards it. The "half" modes go to the nearer neighbour, and
 * name what happens on a tie. SQL's `round` is "half-up", and banker's rounding is "half-even".
 */
export type Rounding = "half-up" | "half-even" | "half-down" | "up" | "down" | "ceiling" | "floor";

/** `pastHalf` has the sign of what is cut off, less one half. */
type GoesAway = (pastHalf: bigint, isNegative: boolean, truncated: bigint) => boolean;

/** Whether a quotient that is not whole moves away from zero. */
const GOES_AWAY: Readonly<Record<Rounding, GoesAway>> = {
  "half-up": (pastHalf) => pastHalf >= 0n,
  "half-even": (pastHalf, _, truncated) =>
    pastHalf > 0n || (pastHalf === 0n && truncated % 2n !== 0n),
  "half-down": (pastHalf) => pastHalf > 0n,
  up: () => true,
  down: () => false,
  ceiling: (_, isNegative) => !isNegative,
  floor: (_, isNegative) => isNegative,
};

export function divideRounded(dividend: bigint, divisor: bigint, rounding: Rounding): bigint {
  if (!Object.hasOwn(GOES_AWAY, rounding)) {
    const modes = Object.keys(GOES_AWAY).map((mode) => `"${mode}"`);
    throw new Refusal("BAD_VALUE", `the rounding must be one of ${modes.join(", ")}`);
  }
  const truncated = dividend / divisor;
  const rest = dividend % divisor;
  if (rest === 0n) return truncated;
  const isNegative = dividend < 0n !== divisor < 0n;
  const pastHalf = 2n * magnitude(rest) - magnitude(divisor);
  if (!GOES_AWAY[rounding](pastHalf, isNegative, truncated)) return truncated;
  return isNegative ? truncated - 1n : truncated + 1n;
}

const COMMON_POWERS = Array.from({ length: 80 }, (_, exponent) => 10n ** BigInt(exponent));

export function powerOfTen(exponent: number): bigint {
  return COMMON_POWERS[exponent] ?? 10n ** BigInt(exponent);
}

export function magnitude(value: bigint): bigint {
  return value < 0n ? -value : value;
}
