import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import orderPayments from "../../functions/order-payments.js";

test("a paid order shows at once, and what is left alone shows when its hour is up", async () => {
  const now = new Date("2026-01-31T06:00:00Z");
  const run = testPipeline(orderPayments, { now, partitions: 2 });
  const order = (id) => ({ id, placedAt: now, cents: 500 });
  const payment = (orderId) => ({ orderId, paidAt: now, cents: 450 });

  // A payment can overtake its order.
  await run.deliver([payment("o1"), payment("o3")], { hub: "payments" });
  run.crashOnce("after-sink-write");
  await run.deliver([order("o1"), order("o2")], { hub: "orders" });
  await run.restartAndRedeliver();
  await run.advance("55m");
  const paid = { orderId: "o1", status: "paid", orderedCents: 500, paidCents: 450 };
  expect(run.crashes).toBe(1);
  expect(run.rows()).toEqual([paid]);

  await run.advance("10m");
  expect(run.rows().sort((a, b) => a.orderId.localeCompare(b.orderId))).toEqual([
    paid,
    { orderId: "o2", status: "unpaid", orderedCents: 500, paidCents: 0 },
    { orderId: "o3", status: "no order", orderedCents: 0, paidCents: 450 },
  ]);
  expect(run.deadLetters()).toEqual([]);
});
