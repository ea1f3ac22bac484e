// Compiled by inference.test.ts, and never run.
import { expectTypeOf } from "vitest";
import {
  avg,
  count,
  countDistinct,
  first,
  last,
  max,
  min,
  percentile,
  stddev,
  sum,
  topK,
  type Aggregate,
} from "../../../src/operators/aggregates/index.js";

interface Flight {
  origin: string;
  delay?: number | null;
  id: bigint;
  bytes: number | bigint;
  date: Date;
}

declare function aggregate<A extends Record<string, Aggregate<Flight, unknown>>>(
  aggregates: A,
): { [Name in keyof A]: A[Name] extends Aggregate<Flight, infer Result> ? Result : never };

const row = aggregate({
  count: count(),
  delayed: count((f) => f.delay),
  origins: countDistinct((f) => [f.origin, f.date]),
  total: sum((f) => f.delay),
  ones: sum((f) => (f.delay ? 1 : 0)),
  ids: sum((f) => f.id),
  bytes: sum((f) => f.bytes),
  mean: avg((f) => f.delay),
  spread: stddev((f) => f.delay),
  median: percentile((f) => f.delay, 0.5),
  least: min((f) => f.delay),
  latest: max((f) => f.date),
  firstFlight: first(),
  lastOrigin: last((f) => f.origin),
  delays: topK((f) => f.delay, 3),
  worst: topK((f) => f, 3, { by: (f) => f.delay }),
});

expectTypeOf(row).toEqualTypeOf<{
  count: number;
  delayed: number;
  origins: number;
  total: number | null;
  ones: number | null;
  ids: bigint | null;
  bytes: number | bigint | null;
  mean: number | null;
  spread: number | null;
  median: number | null;
  least: number | null;
  latest: Date | null;
  firstFlight: Flight | null;
  lastOrigin: string | null;
  delays: number[] | null;
  worst: Flight[] | null;
}>();

// @ts-expect-error Text cannot be summed.
aggregate({ wrong: sum((f) => f.origin) });
// @ts-expect-error There is no such field.
aggregate({ wrong: avg((f) => f.dealy) });
// @ts-expect-error Whole events need `by`.
aggregate({ wrong: topK((f) => f, 3) });
