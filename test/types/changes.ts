// Compiled by streams.test.ts, and never run.
import { expectTypeOf } from "vitest";
import { count, type KeyedStream, type Stream, sum } from "onceflow";

declare const orders: KeyedStream<string, { id: string; cents: number }>;
declare const rates: KeyedStream<string, { rate: number }>;
declare const numbered: KeyedStream<number, { rate: number }>;

export function tables() {
  const table = rates.latest("rates", { isDelete: (row) => row.rate === 0 });
  table.map((row) => expectTypeOf(row).toEqualTypeOf<{ rate: number }>());
  orders.joinAsOf("a", table).map(({ key, event, row }) => {
    expectTypeOf(key).toEqualTypeOf<string>();
    expectTypeOf(event.cents).toEqualTypeOf<number>();
    expectTypeOf(row).toEqualTypeOf<{ rate: number } | null>();
  });
  orders.joinAsOf("b", table, { type: "inner" }).map(({ row }) => row.rate);
  orders
    .latest("orders")
    .join("c", table, { emit: "changes" })
    .map(({ left, right }) => left.cents * right.rate);
  // @ts-expect-error The table must come from latest.
  orders.joinAsOf("d", rates);
  // @ts-expect-error The keys differ in type.
  orders.joinAsOf("e", numbered.latest("other"));
}

export function withNoKey(events: Stream<{ cents: number }>) {
  events
    .aggregate("all", { n: count(), cents: sum((e) => e.cents) }, { emit: "changes" })
    .map((row) => expectTypeOf(row).toEqualTypeOf<{ n: number; cents: number | null }>());
}
