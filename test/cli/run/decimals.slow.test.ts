import { expect, test } from "vitest";
import { start } from "./harness.js";

test.each([
  ["in.jsonl", '{"amount":98765432109876543.21}\n{"amount":0.09}\n{"amount":1}\n'],
  ["in.csv", "amount\n98765432109876543.21\n0.09\n1\n"],
])("the total of %s is printed with every digit", async (name, text) => {
  const body = `p.eventHub("in", { decimals: ["amount"] })
    .aggregate("all", { total: o.sum((e) => e.amount) }).to(o.consoleSink())`;
  const started = start(body, { [name]: text }, `--input ${name}`);
  expect(await started.exited, started.stderr).toBe(0);
  expect(started.stdout.trim().split("\n").at(-1)).toBe('{"total":98765432109876544.30}');
});
