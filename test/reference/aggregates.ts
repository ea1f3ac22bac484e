import type { Timed } from "./time.js";

/** Every built-in aggregate over one column, by its textbook definition. */
export function summary(members: readonly Timed<{ amount: number | null }>[]) {
  const present = members.flatMap(({ value: { amount }, time }) =>
    amount === null ? [] : [{ amount, time }],
  );
  const inTime = present.toSorted((a, b) => a.time - b.time).map(({ amount }) => amount);
  const values = inTime.toSorted((a, b) => a - b);
  const n = values.length;
  const mean = total(values) / n;
  const ifAny = <T>(value: T) => (n === 0 ? null : value);
  return {
    events: members.length,
    values: n,
    sum: ifAny(total(values)),
    avg: ifAny(mean),
    min: ifAny(values[0]),
    max: ifAny(values.at(-1)),
    first: ifAny(inTime[0]),
    last: ifAny(inTime.at(-1)),
    stddev: n < 2 ? null : Math.sqrt(total(values.map((v) => (v - mean) ** 2)) / (n - 1)),
    distinct: new Set(values).size,
    median: ifAny((values[Math.floor((n - 1) / 2)]! + values[Math.ceil((n - 1) / 2)]!) / 2),
    top: ifAny(values.toReversed().slice(0, 3)),
  };
}

export const total = (values: readonly number[]) => values.reduce((a, b) => a + b, 0);
