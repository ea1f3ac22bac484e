import { byKey, isBehind, type Key, type Outcome, result, type Timed } from "./time.js";

export type Bounds = readonly [start: number, end: number];
export type Summarise<T, Columns> = (members: Timed<T>[]) => Columns;
export type WindowRow<Columns> = { key: Key; windowStart: Date; windowEnd: Date } & Columns;

export const hoppingBounds = (sizeMs: number, hopMs: number) => (time: number) => {
  const bounds: Bounds[] = [];
  for (let start = Math.floor(time / hopMs) * hopMs; start + sizeMs > time; start -= hopMs) {
    bounds.push([start, start + sizeMs]);
  }
  return bounds;
};

const QUARTER_HOUR_MS = 900_000;

/** Walks both ways until the zone's calendar shows another day. */
export function dayBounds(timeZone: string) {
  const calendar = new Intl.DateTimeFormat("en", { timeZone });
  return (time: number): Bounds[] => {
    const isSameDay = (other: number) => calendar.format(other) === calendar.format(time);
    let start = Math.floor(time / QUARTER_HOUR_MS) * QUARTER_HOUR_MS;
    let end = start;
    while (isSameDay(start - QUARTER_HOUR_MS)) start -= QUARTER_HOUR_MS;
    while (isSameDay(end)) end += QUARTER_HOUR_MS;
    return [[start, end]];
  };
}

/** An event counts in those of its windows that are open, and is late if any is not. */
export function fixedWindows<T, Columns>(
  records: readonly Timed<T>[],
  boundsOf: (time: number) => Bounds[],
  summarise: Summarise<T, Columns>,
): Outcome<WindowRow<Columns>, T> {
  const late = records.filter((r) => boundsOf(r.time).some(([, end]) => end <= r.watermark));
  const rows = byKey(records).flatMap(([key, ofKey]) =>
    [...new Map(ofKey.flatMap(({ time }) => boundsOf(time)))].flatMap(([start, end]) => {
      const members = ofKey.filter((r) => start <= r.time && r.time < end && end > r.watermark);
      return members.length === 0 ? [] : [windowRow(key, [start, end], summarise(members))];
    }),
  );
  return { rows, late };
}

export function sessionWindows<T, Columns>(
  records: readonly Timed<T>[],
  gapMs: number,
  summarise: Summarise<T, Columns>,
): Outcome<WindowRow<Columns>, T> {
  const rows = byKey(records.filter((r) => !isBehind(r))).flatMap(([key, ofKey]) => {
    const times = ofKey.map(({ time }) => time).sort((a, b) => a - b);
    const starts = times.filter((time, i) => time - (times[i - 1] ?? -Infinity) > gapMs);
    return starts.map((start, i) => {
      const members = ofKey.filter(
        ({ time }) => start <= time && time < (starts[i + 1] ?? Infinity),
      );
      const end = Math.max(...members.map(({ time }) => time)) + gapMs;
      return windowRow(key, [start, end], summarise(members));
    });
  });
  return { rows, late: records.filter(isBehind) };
}

function windowRow<Columns>(key: Key, [start, end]: Bounds, columns: Columns) {
  const row = { key, windowStart: new Date(start), windowEnd: new Date(end), ...columns };
  return result(row, key, end - 1);
}
