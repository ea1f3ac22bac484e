import { pipeline, tableSink } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";

const [PLACED, PAID] = ["placed", "paid"].map((status, at) => ({ id: "a", status, at }));

async function onTwoPartitions(settle) {
  const app = pipeline("orders", (p) => {
    const orders = p.eventHub("orders", { eventTime: (order) => order.at });
    settle(orders.keyBy((order) => order.id)).to(tableSink("Orders", { rowKey: (o) => o.id }));
  });
  const run = testPipeline(app, { partitions: 2 });
  await run.deliver([PLACED], { partition: 0 });
  await run.deliver([PAID], { partition: 1 });
  return [run.rows(), run.deadLetters()];
}

test("one id on two partitions is refused with advice to use latest, which works", async () => {
  expect(await onTwoPartitions((orders) => orders)).toMatchObject([
    [PLACED],
    [{ code: "KEY_IN_TWO_PARTITIONS", reason: expect.stringContaining("latest(") }],
  ]);
  expect(await onTwoPartitions((orders) => orders.latest("newest"))).toEqual([[PAID], []]);
});
