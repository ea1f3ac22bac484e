/**
 * A sum with no rounding error (Shewchuk's method), so the order of its terms cannot matter. The
 * first item is the caller's. The rest are doubles that share no bits, smallest first, whose real
 * sum is the total. Ordinary data needs one to three.
 */
export type ExactSum = [header: number, ...parts: number[]];

export function addNumber(sum: ExactSum, value: number): void {
  let carry = value;
  let kept = 1;
  for (let index = 1; index < sum.length; index++) {
    const part = sum[index]!;
    const rounded = carry + part;
    const ofPart = rounded - carry;
    const lost = carry - (rounded - ofPart) + (part - ofPart);
    if (lost !== 0) sum[kept++] = lost;
    carry = rounded;
  }
  sum[kept++] = carry + 0;
  while (sum.length > kept) sum.pop();
}

export function addBigint(sum: ExactSum, value: bigint): void {
  for (let rest = value; rest !== 0n;) {
    const part = Number(rest);
    addNumber(sum, part);
    rest -= BigInt(part);
  }
}

export function addSum(sum: ExactSum, other: ExactSum): void {
  for (let index = 1; index < other.length; index++) addNumber(sum, other[index]!);
}

/** Only for a sum of whole numbers, whose parts are all whole. */
export function toBigint(sum: ExactSum): bigint {
  return sum.slice(1).reduce((total, part) => total + BigInt(part), 0n);
}

/** The double nearest to the total. */
export function toNumber(sum: ExactSum): number {
  let total = 0;
  for (let index = sum.length - 1; index >= 1; index--) {
    const part = sum[index]!;
    const rounded = total + part;
    const lost = part - (rounded - total);
    total = rounded;
    if (lost === 0) continue;
    // What looked like a tie is none if the smaller parts lean the same way.
    const leansFurther = index > 1 && Math.sign(sum[index - 1]!) === Math.sign(lost);
    const neighbour = total + 2 * lost;
    return leansFurther && neighbour - total === 2 * lost ? neighbour : total;
  }
  return total;
}
