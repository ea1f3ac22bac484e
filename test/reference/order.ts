import { byKey, result, type Timed } from "./time.js";

/** A record, with all that decides its order among those of its millisecond. */
export interface Placed<T> extends Timed<T> {
  readonly finerNs: number;
  readonly partition: number;
  readonly sequenceNumber: number;
  readonly hub: string;
}

const nanosecondsOf = ({ time, finerNs }: Placed<unknown>) =>
  BigInt(time) * 1_000_000n + BigInt(finerNs);

const isWithin = (earlier: Placed<unknown>, later: Placed<unknown>, withinMs: number) => {
  const apart = nanosecondsOf(later) - nanosecondsOf(earlier);
  return apart >= 0n && apart <= BigInt(withinMs) * 1_000_000n;
};

export function inOrder<T>(records: readonly Placed<T>[]): Placed<T>[] {
  return records.toSorted(
    (a, b) =>
      Number(nanosecondsOf(a) - nanosecondsOf(b)) ||
      a.partition - b.partition ||
      a.sequenceNumber - b.sequenceNumber ||
      a.hub.localeCompare(b.hub),
  );
}

export function lag<T>(
  records: readonly Placed<T>[],
  { within, back, when }: { within: number; back: number; when: (event: T) => boolean },
) {
  return inOrder(records).map((record, index, sorted) => {
    const { key, value, time } = record;
    const earlier = sorted
      .slice(0, index)
      .filter((other) => other.key === key && when(other.value) && isWithin(other, record, within));
    return result({ key, event: value, previous: earlier.at(-back)?.value ?? null }, key, time);
  });
}

export function trailing<T>(
  records: readonly Placed<T>[],
  { within, when }: { within: number; when: (event: T) => boolean },
  summarize: (members: Placed<T>[]) => object,
) {
  return inOrder(records).map((record, _, sorted) => {
    const { key, value, time } = record;
    const members = sorted.filter(
      (other) => other.key === key && when(other.value) && isWithin(other, record, within),
    );
    return result({ key, event: value, ...summarize(members) }, key, time);
  });
}

export function sliding<T>(
  records: readonly Placed<T>[],
  sizeMs: number,
  summarize: (members: Timed<T>[]) => object,
) {
  return byKey(inOrder(records)).flatMap(([key, events]) => {
    const ends = new Set(events.flatMap(({ time }) => [time, time + sizeMs]));
    return [...ends]
      .sort((a, b) => a - b)
      .flatMap((end) => {
        const members = events.filter(({ time }) => time > end - sizeMs && time <= end);
        const span = { windowStart: new Date(end - sizeMs), windowEnd: new Date(end) };
        return members.length > 0 ? result({ key, ...span, ...summarize(members) }, key, end) : [];
      });
  });
}
