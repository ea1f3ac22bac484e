// The files in this folder are a slow, plain model of what a pipeline must compute. They see the
// whole input at once, and import nothing from src/, so that they cannot share its mistakes.

export type Key = string | number | null;

/** A record, with the watermark that its partition had when it arrived. */
export interface Timed<T> {
  readonly value: T;
  readonly key: Key;
  readonly time: number;
  readonly watermark: number;
}

/** A partition's watermark is the greatest time among its earlier events, minus the delay. */
export function arrive<T extends { key: Key; time: number }>(
  partitions: readonly (readonly T[])[],
  delayMs: number,
): Timed<T>[] {
  return partitions.flatMap((events) =>
    events.map((value, index) => ({
      value,
      key: value.key,
      time: value.time,
      watermark: Math.max(...events.slice(0, index).map(({ time }) => time)) - delayMs,
    })),
  );
}

/** A step's result. Steps hold their watermarks back, so no later step may find it late. */
export function result<T>(value: T, key: Key, time: number): Timed<T> {
  return { value, key, time, watermark: -Infinity };
}

/** Lateness for sessions, joins and dedupe. */
export const isBehind = ({ time, watermark }: Timed<unknown>) => time < watermark;

export interface Outcome<Row, Late> {
  readonly rows: Timed<Row>[];
  readonly late: Timed<Late>[];
}

export function byKey<T>(records: readonly Timed<T>[]): [Key, Timed<T>[]][] {
  const keys = new Set(records.map(({ key }) => key));
  return [...keys].map((key) => [key, records.filter((record) => record.key === key)]);
}
