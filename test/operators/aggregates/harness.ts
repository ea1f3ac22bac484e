import { decodeValue, encodeValue } from "../../../src/values/storable.js";

export const self = (value) => value;

export const stored = (value) => decodeValue(encodeValue(value, "an accumulator"));

/** Calls a built-in aggregate as the engine does. By default an event's time is its index. */
export function accumulate(aggregate, events, { times = undefined, storeEvery = 1 } = {}) {
  const { builtIn } = aggregate.definition;
  let accumulator = builtIn.initial();
  events.forEach((event, index) => {
    const selected = builtIn.select ? builtIn.select(event, {}) : event;
    if (selected === null || selected === undefined) return;
    const input = builtIn.check(selected);
    builtIn.checkAgainst?.(accumulator, input);
    accumulator = builtIn.add(accumulator, input, times?.[index] ?? index);
    if (index % storeEvery === 0) accumulator = stored(accumulator);
  });
  return accumulator;
}

export function resultOf(aggregate, events, options = {}) {
  return aggregate.definition.builtIn.result(accumulate(aggregate, events, options));
}

/** Accumulates the runs between `cuts` apart, then merges them. */
export function merged(
  aggregate,
  events,
  cuts,
  { times = events.map((_, i) => i), storeEvery = 1 } = {},
) {
  const bounds = [
    0,
    ...cuts.map((cut) => cut % (events.length + 1)).sort((a, b) => a - b),
    events.length,
  ];
  return bounds
    .slice(1)
    .map((end, i) =>
      accumulate(aggregate, events.slice(bounds[i], end), {
        times: times.slice(bounds[i], end),
        storeEvery,
      }),
    )
    .reduce((earlier, later) => stored(aggregate.definition.builtIn.merge(earlier, later)));
}

export function percentileCont(values, fraction) {
  if (values.length === 0) return null;
  const sorted = values.toSorted((a, b) => a - b);
  const position = fraction * (sorted.length - 1);
  const below = sorted[Math.floor(position)];
  return below + (sorted[Math.ceil(position)] - below) * (position % 1);
}

export function seededRandom(seed) {
  let state = seed;
  return () => (state = (state * 48271) % 2147483647) / 2147483647;
}
