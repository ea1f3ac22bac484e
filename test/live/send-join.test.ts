import { expect, test } from "vitest";
import { parseLines, range, siteOf } from "./site.js";

const START_MS = Date.UTC(2024, 0, 1);

// The second file would be late by right if it came `idleTimeout` after the first, so that is many
// times as long as a command takes.
const PIPELINE = `
  import { blobSink, consoleSink, pipeline } from "onceflow";
  export default pipeline("paid", (p) => {
    const byOrder = (hub) =>
      p.eventHub(hub, { eventTime: (event) => event.atMs, idleTimeout: "30s" })
        .keyBy((event) => event.order);
    byOrder("orders")
      .join("paid", byOrder("payments"), { within: "10s", type: "left" })
      .map(({ key, right }) => ({ order: key, paidAtMs: right?.atMs ?? null }))
      .to(blobSink("rows"))
      .to(consoleSink());
  }, { tickInterval: "1s" });`;

const linesOf = (events) => events.map((event) => `${JSON.stringify(event)}\n`).join("");
const sorted = (rows) => rows.toSorted((a, b) => a.order - b.order);

test("`send` gives an idle join its two files, and the rows are those of `run`", async () => {
  const opening = { order: -1, atMs: START_MS - 86_400_000 };
  const orders = range(2000).map((order) => ({ order, atMs: START_MS + order * 5000 }));
  const payments = orders
    .filter(({ order }) => order % 20 !== 0)
    .map(({ order, atMs }) => ({ order, atMs: atMs + 3000 }));
  const site = await siteOf(PIPELINE, {
    files: {
      "orders.jsonl": linesOf(orders),
      "payments.jsonl": linesOf(payments),
      "all-orders.jsonl": linesOf([opening, ...orders]),
    },
  });

  await site.send("orders", 0, [opening]);
  const app = await site.start();
  const inputs = ["--input=orders=all-orders.jsonl", "--input=payments=payments.jsonl"];
  const run = await site.cli("run", "pipeline.js", ...inputs, "--strict");
  expect(run).toMatchObject({ status: 0 });
  const expected = parseLines(run.stdout);
  expect(expected).toHaveLength(orders.length + 1);
  expect(expected.filter(({ paidAtMs }) => paidAtMs !== null)).toHaveLength(payments.length);
  // Only idleness can show that the opening order was never paid.
  await site.untilRows("the quiet spell", (rows) => rows.length > 0);

  for (const hub of ["orders", "payments"]) {
    expect(await site.cli("send", hub, `${hub}.jsonl`)).toMatchObject({ status: 0 });
  }

  await site.untilRows("every order", (rows) => rows.length >= expected.length);
  expect(sorted(await site.finalRows(app))).toEqual(sorted(expected));
});
