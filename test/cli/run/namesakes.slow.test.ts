import { expect, test } from "vitest";
import { run } from "./harness.js";

const body = `
  p.eventHub("orders")
    .union(p.eventHub("orders", { connection: "West" }))
    .keyBy((_, { source }) => source)
    .window(o.tumbling("1d"))
    .aggregate("totals", { total: o.sum((order) => order.n) })
    .to(o.consoleSink());`;
const files = { "east.jsonl": '{"n":1}\n{"n":2}\n', "west.jsonl": '{"n":100}\n{"n":"many"}\n' };

test("hubs of one name in two namespaces each take their own file", async () => {
  const args = "--input orders@EventHubConnection=east.jsonl --input orders@West=west.jsonl";
  const { rows, stderr } = await run(body, files, args);
  expect(rows, stderr).toMatchObject([
    { key: "orders@EventHubConnection", total: 3 },
    { key: "orders@West", total: 100 },
  ]);
  expect(stderr).toMatch(/west\.jsonl\D+2/);
});

test("their plain name is refused, with the two that work", async () => {
  const { status, stderr } = await run(body, files, "--input orders=east.jsonl");
  expect(status).not.toBe(0);
  expect(stderr).toContain("orders@EventHubConnection, orders@West");
});
