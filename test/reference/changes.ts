// What changing results must come to, once every event has been read.
import { byKey, isBehind, type Key, type Timed } from "./time.js";

/** `records` are in order of partition, then of arrival, so a stable sort settles ties. */
export function newest<T>(records: readonly Timed<T>[]): Timed<T> | undefined {
  return records.toSorted((a, b) => a.time - b.time).at(-1);
}

export function latest<T>(records: readonly Timed<T>[], isDelete: (value: T) => boolean) {
  return byKey(records)
    .map(([, versions]) => newest(versions) as Timed<T>)
    .filter(({ value }) => !isDelete(value));
}

export function joinTables<T>(
  lefts: readonly Timed<T>[],
  rights: readonly Timed<T>[],
  type: string,
  where: (left: T, right: T) => boolean,
): { key: Key; left: T | null; right: T | null }[] {
  const isPair = (l: Timed<T>, r: Timed<T>) =>
    l.key !== null && l.key === r.key && where(l.value, r.value);
  const keeps = (side: string) => type === side || type === "full";
  return [
    ...lefts.flatMap((l) =>
      rights
        .filter((r) => isPair(l, r))
        .map((r) => ({ key: l.key, left: l.value, right: r.value })),
    ),
    ...lefts
      .filter((l) => keeps("left") && !rights.some((r) => isPair(l, r)))
      .map((l) => ({ key: l.key, left: l.value, right: null })),
    ...rights
      .filter((r) => keeps("right") && !lefts.some((l) => isPair(l, r)))
      .map((r) => ({ key: r.key, left: null, right: r.value })),
  ];
}

export function joinAsOf<T>(
  events: readonly Timed<T>[],
  versions: readonly Timed<T>[],
  isDelete: (value: T) => boolean,
) {
  return events
    .filter((event) => !isBehind(event))
    .map(({ key, time, value: event }) => {
      const held = newest(versions.filter((v) => key !== null && v.key === key && v.time <= time));
      return { key, time, event, row: held && !isDelete(held.value) ? held.value : null };
    });
}
