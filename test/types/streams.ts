// Compiled by streams.test.ts, and never run.
import * as of from "onceflow";
import type { KeyedStream, PipelineBuilder, Stream } from "onceflow";
import { expectTypeOf } from "vitest";
import { z } from "zod";

declare const p: PipelineBuilder;
declare function rowOf<T>(stream: Stream<T>): T;

const Order = z.object({
  id: z.string(),
  at: z.string().transform((text) => new Date(text)),
  cents: z.number(),
  coupon: z.string().optional(),
});
type Order = z.output<typeof Order>;
type Payment = { kind: "card"; order: string; last4: string } | { kind: "cash"; order: string };

const orders = p.eventHub("orders", { schema: Order, eventTime: (order) => order.at });
const payments = p.eventHub<Payment>("payments");
const byId = orders.keyBy((order) => order.id);
const byOrder = payments.keyBy((payment) => payment.order);

export function sources() {
  expectTypeOf(rowOf(orders)).toEqualTypeOf<Order>();
  expectTypeOf(rowOf(p.eventHub("a"))).toBeUnknown();
  expectTypeOf(rowOf(p.eventHub("a", { format: "csv" }))).toBeUnknown();
  expectTypeOf(rowOf(p.eventHub("a", { format: "text" }))).toBeString();
  expectTypeOf(rowOf(p.eventHub("a", { format: "binary" }))).toEqualTypeOf<Uint8Array>();
  const lines = p.eventHub("a", { format: "text", eventTime: (line) => line.slice(0, 20) });
  expectTypeOf(rowOf(lines)).toBeString();
  const parsed = p.eventHub("a", { format: "text", schema: z.string().transform(Number) });
  expectTypeOf(rowOf(parsed)).toBeNumber();
  const decoded = p.eventHub("a", {
    decode: async (body) => [{ size: body.length }],
    eventTime: (record) => record.size,
  });
  expectTypeOf(rowOf(decoded)).toEqualTypeOf<{ size: number }>();
  const checked = p.eventHub("a", {
    decode: (body): unknown => body,
    schema: Order,
    eventTime: (order) => order.at,
  });
  expectTypeOf(rowOf(checked)).toEqualTypeOf<Order>();
  // @ts-expect-error The field is misspelt.
  p.eventHub("a", { schema: Order, eventTime: (order) => order.when });
  // @ts-expect-error That is no duration.
  p.eventHub("a", { watermarkDelay: "10 minutes" });
}

export function statelessSteps() {
  expectTypeOf(rowOf(orders.map((_, metadata) => metadata.eventTime))).toEqualTypeOf<Date>();
  expectTypeOf(rowOf(orders.flatMap((o) => (o.coupon ? [o.coupon] : [])))).toBeString();
  expectTypeOf(rowOf(orders.mapAsync(async (_, { signal }) => signal.aborted))).toBeBoolean();
  expectTypeOf(rowOf(orders.mapBatch(async (all) => all.map((o) => o.cents)))).toBeNumber();
  expectTypeOf(rowOf(orders.filter((o) => o.coupon))).toEqualTypeOf<Order>();
  expectTypeOf(rowOf(payments.filter((e) => e.kind === "card")).last4).toBeString();
  expectTypeOf(rowOf(byId.map((o) => o.coupon).filter((c) => c !== undefined))).toBeString();
  const all = orders.union(byOrder, orders.map(Boolean));
  expectTypeOf(rowOf(all)).toEqualTypeOf<Order | Payment | boolean>();
  const coupons = of.tableReference<{ percent: number }>("Coupons");
  const percents = byId.lookup(
    coupons,
    (order) => order.coupon,
    (_, coupon) => coupon?.percent,
  );
  expectTypeOf(percents).toEqualTypeOf<KeyedStream<string, number | undefined>>();
  // @ts-expect-error Text is not a list of rows.
  orders.flatMap((order) => order.id);
  // @ts-expect-error An object is no key.
  orders.keyBy((order) => order);
  // @ts-expect-error There is no key yet.
  orders.dedupe("a", { within: "1m" });
  // @ts-expect-error A union has no key.
  byId.union(byId).dedupe("a", { within: "1m" });
}

export function aggregates() {
  const hourly = byId.window(of.tumbling("1h")).aggregate("hourly", {
    n: of.count(),
    cents: of.sum((order) => order.cents),
    latest: of.last(),
    coupons: of.aggregator({
      initial: () => new Set<string>(),
      add: (seen, order) => seen.add(order.coupon ?? ""),
      result: (seen) => [...seen],
    }),
  });
  expectTypeOf(rowOf(hourly)).toEqualTypeOf<{
    key: string;
    windowStart: Date;
    windowEnd: Date;
    n: number;
    cents: number | null;
    latest: Order | null;
    coupons: string[];
  }>();
  expectTypeOf(rowOf(hourly.to(of.consoleSink()).late)).toEqualTypeOf<Order>();
  const daily = hourly.window(of.tumbling("1d")).aggregate("daily", { n: of.max((r) => r.n) });
  expectTypeOf(rowOf(daily).n).toEqualTypeOf<number | null>();

  const pairs = orders.keyBy((o) => [o.id, o.cents]).aggregate("a", { n: of.count() });
  expectTypeOf(rowOf(pairs)).toEqualTypeOf<{ key: [string, number]; n: number }>();
  const coupons = orders.keyBy((o) => o.coupon ?? null).fold("f", 0, (sum, o) => sum + o.cents);
  expectTypeOf(rowOf(coupons)).toEqualTypeOf<{ key: string | null; value: number }>();
  const flags = byId.fold("f", { seen: false }, (_, order) => ({ seen: order.cents > 0 }));
  expectTypeOf(rowOf(flags).value).toEqualTypeOf<{ seen: boolean }>();
  // @ts-expect-error Text cannot be summed.
  byId.aggregate("a", { n: of.sum((order) => order.id) });
  // @ts-expect-error Without a window no row is final.
  byId.aggregate("a", { n: of.count() }, { emit: "append" });
  // @ts-expect-error A running aggregate finds nothing late.
  void pairs.late;
  // @ts-expect-error The step must return the value.
  byId.fold("f", [0], (list, order) => void list.push(order.cents));
}

export function joins() {
  const inner = byId.join("j", byOrder, { within: "1h" });
  const left = byId.join("j", byOrder, { within: "1h", type: "left" });
  const full = byId.join("j", byOrder, { within: "1h", type: "full" });
  expectTypeOf(rowOf(inner)).toEqualTypeOf<{ key: string; left: Order; right: Payment }>();
  expectTypeOf(rowOf(left).left).toEqualTypeOf<Order>();
  expectTypeOf(rowOf(left).right).toEqualTypeOf<Payment | null>();
  expectTypeOf(rowOf(full).left).toEqualTypeOf<Order | null>();
  expectTypeOf(rowOf(inner.late)).toEqualTypeOf<Order | Payment>();
  expectTypeOf(rowOf(byId.dedupe("d", { within: "1h" }).late)).toEqualTypeOf<Order>();
  const byCoupon = orders.keyBy((order) => order.coupon ?? null);
  byCoupon.join("j", byOrder, { within: "1h" });
  const nullable = byOrder.join("j", byCoupon, { within: "1h", type: "full" });
  expectTypeOf(rowOf(nullable).key).toEqualTypeOf<string | null>();
  const byCents = orders.keyBy((order) => order.cents);
  // @ts-expect-error A number never equals text.
  byId.join("j", byCents, { within: "1h" });
  // @ts-expect-error A join needs its bound.
  byId.join("j", byOrder, {});
}

export function processes() {
  const alarms = byId.process("p", {
    initial: () => ({ cents: 0 }),
    onEvent(order, context) {
      context.state.cents += order.cents;
      context.setTimer("quiet", context.eventTime);
      if (order.cents > 100) return [{ large: order.id }];
    },
    *onTimer(_, { key, state }) {
      yield { key, cents: state.cents };
    },
  });
  expectTypeOf(rowOf(alarms)).toEqualTypeOf<{ large: string } | { key: string; cents: number }>();
  const quiet = byId.process("p", {
    onEvent: (order, context) => context.setTimer("quiet", order.at),
    onTimer: (timer) => [timer.time],
  });
  expectTypeOf(rowOf(quiet)).toEqualTypeOf<Date>();
  byId.process("p", {
    initial: () => 0,
    // @ts-expect-error The state is a number.
    onEvent: (order, context) => void (context.state = order.id),
  });
  // @ts-expect-error Rows come in an array.
  byId.process("p", { onEvent: (order) => ({ id: order.id }) });
}

export function sinks() {
  orders
    .to(of.tableSink("Orders", { rowKey: (order) => order.id }))
    .to(of.foreachBatch((rows) => expectTypeOf(rows[0]!.value).toEqualTypeOf<Order>()))
    .to(of.blobSink("orders"));
  // @ts-expect-error Orders have no such field.
  orders.to(of.tableSink("Orders", { rowKey: (order) => order.sku }));
  // @ts-expect-error The sink is for other rows.
  orders.to(of.tableSink<Payment>("Payments"));
}
