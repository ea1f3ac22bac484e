import assert from "node:assert/strict";
import { test } from "node:test";
import { testPipeline } from "onceflow/testing";
import shopSales, { type Order } from "../functions/shop-sales.js";

const orders: Order[] = [
  { shop: "harbour", cents: 450, placedAt: "2025-03-01T09:10:00Z" },
  { shop: "harbour", cents: 300, placedAt: "2025-03-01T09:40:00Z" },
  { shop: "harbour", cents: 700, placedAt: "2025-03-01T10:20:00Z" },
];

const [nine, ten, eleven] = [9, 10, 11].map((hour) => new Date(Date.UTC(2025, 2, 1, hour)));
const totals = [
  { key: "harbour", windowStart: nine, windowEnd: ten, orders: 2, cents: 750 },
  { key: "harbour", windowStart: ten, windowEnd: eleven, orders: 1, cents: 700 },
];

test("adds up a shop's orders by the hour", async () => {
  const run = testPipeline(shopSales);
  await run.deliver(orders);
  await run.finish();
  assert.deepEqual(run.rows("table"), totals);
});

test("counts each order once, through a crash and a redelivery", async () => {
  const run = testPipeline(shopSales);
  run.crashOnce("after-sink-write");
  await run.deliver(orders);
  await run.restartAndRedeliver();
  await run.finish();
  assert.equal(run.crashes, 1);
  assert.deepEqual(run.rows("table"), totals);
});
