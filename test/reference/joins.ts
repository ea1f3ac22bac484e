import type { Pair } from "./steps.js";
import { type Key, type Outcome, result, type Timed } from "./time.js";

export interface Rule<Left, Right> {
  readonly between: readonly [from: number, to: number];
  readonly type: "inner" | "left" | "right" | "full";
  readonly lateness: number;
  readonly where?: (left: Left, right: Right) => boolean;
}

const isTooLate = ({ time, watermark }: Timed<unknown>, lateness: number) =>
  watermark - time > lateness;

/** Tries every left event with every right one, as SQL's definition of a join does. */
export function rangeJoin<Left, Right>(
  allLefts: readonly Timed<Left>[],
  allRights: readonly Timed<Right>[],
  { between: [from, to], type, lateness, where = () => true }: Rule<Left, Right>,
): Outcome<Pair<Left, Right>, Left | Right> {
  const lefts = allLefts.filter((r) => !isTooLate(r, lateness));
  const rights = allRights.filter((r) => !isTooLate(r, lateness));
  const pairs = lefts
    .flatMap((left) => rights.map((right) => ({ left, right })))
    .filter(({ left, right }) => left.key !== null && left.key === right.key)
    .filter(({ left, right }) => from <= right.time - left.time && right.time - left.time <= to)
    .filter(({ left, right }) => where(left.value, right.value));
  const row = (key: Key, left: Left | null, right: Right | null, time: number) =>
    result({ key, left, right }, key, time);
  const loneLefts = lefts.filter((left) => !pairs.some((pair) => pair.left === left));
  const loneRights = rights.filter((right) => !pairs.some((pair) => pair.right === right));
  return {
    rows: [
      ...pairs.map(({ left: l, right: r }) =>
        row(l.key, l.value, r.value, Math.max(l.time, r.time)),
      ),
      ...(["left", "full"].includes(type) ? loneLefts : []).map((l) =>
        row(l.key, l.value, null, l.time),
      ),
      ...(["right", "full"].includes(type) ? loneRights : []).map((r) =>
        row(r.key, null, r.value, r.time),
      ),
    ],
    late: [...allLefts, ...allRights].filter((r) => isTooLate(r, lateness)),
  };
}

/** Goes through the records in order of arrival, and never forgets one that it kept. */
export function lenientDedupe<T>(
  records: readonly Timed<T>[],
  within: number,
  lateness: number,
): Outcome<T, T> {
  const rows: Timed<T>[] = [];
  for (const record of records.filter((r) => !isTooLate(r, lateness))) {
    const isRepeat = (kept: Timed<T>) =>
      kept.key === record.key && Math.abs(kept.time - record.time) <= within;
    if (!rows.some(isRepeat)) rows.push(record);
  }
  return { rows, late: records.filter((r) => isTooLate(r, lateness)) };
}
