// Compiled by streams.test.ts, and never run.
import { avg, blobSink, Decimal, max, percentile, pipeline, stddev, sum } from "onceflow";
import type { Stream } from "onceflow";
import { expectTypeOf } from "vitest";

interface Charge {
  rate: Decimal;
  amount: Decimal;
  tip?: Decimal | number;
  untyped: ReturnType<typeof JSON.parse>;
}

declare function rowOf<T>(stream: Stream<T>): T;

pipeline("money", (p) => {
  const totals = p
    .eventHub<Charge>("charges")
    .keyBy((c) => c.rate)
    .aggregate("totals", {
      total: sum((c) => c.amount),
      tips: sum((c) => c.tip),
      mean: avg((c) => c.amount),
      meanTip: avg((c) => c.tip),
      most: max((c) => c.amount),
      spread: stddev((c) => c.amount),
      median: percentile((c) => c.amount, 0.5),
      untypedTotal: sum((c) => c.untyped),
      untypedMean: avg((c) => c.untyped),
      namedEvent: avg<Charge>(() => 1n),
    });
  expectTypeOf(rowOf(totals)).toEqualTypeOf<{
    key: Decimal;
    total: Decimal | null;
    tips: Decimal | number | null;
    mean: Decimal | null;
    meanTip: Decimal | number | null;
    most: Decimal | null;
    spread: number | null;
    median: number | null;
    untypedTotal: number | bigint | null;
    untypedMean: number | null;
    namedEvent: number | null;
  }>();
  totals.to(blobSink("totals", { format: "parquet", columns: { total: "decimal(18,2)" } }));
});

declare const amount: Decimal;
declare const unknown: unknown;
if (unknown instanceof Decimal) expectTypeOf(unknown).toEqualTypeOf<Decimal>();

// @ts-expect-error Decimals are added with `add`.
void (amount + amount);
// @ts-expect-error A quotient needs a scale.
amount.divide(3);
// @ts-expect-error There is no such mode.
amount.round(2, "nearest");
