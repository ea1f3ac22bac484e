import { pipeline, tableSink } from "onceflow";

interface Order {
  readonly id: string;
  readonly placedAt: string;
  readonly cents: number;
}

interface Payment {
  readonly orderId: string;
  readonly paidAt: string;
  readonly cents: number;
}

export default pipeline("order-payments", (p) => {
  const orders = p
    .eventHub<Order>("orders", { eventTime: (o) => o.placedAt, watermarkDelay: "1m" })
    .keyBy((o) => o.id);
  const payments = p
    .eventHub<Payment>("payments", { eventTime: (m) => m.paidAt, watermarkDelay: "1m" })
    .keyBy((m) => m.orderId);

  orders
    // "full" also gives each order and payment that is still alone when its hour is up.
    .join("settle", payments, { within: "1h", type: "full" })
    .map(({ key, left: order, right: payment }) => ({
      orderId: key,
      status: order && payment ? "paid" : order ? "unpaid" : "no order",
      orderedCents: order?.cents ?? 0,
      paidCents: payment?.cents ?? 0,
    }))
    .to(tableSink("OrderPayments"));
});
