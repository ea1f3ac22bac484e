import { expect, test } from "vitest";
import { jsonl, run } from "./harness.js";

const sales = jsonl(["2025-12-31", "2026-01-15", "2026-02-01"].map((at) => ({ item: "tea", at })));
const PRICES = "item,from,price\ntea,2026-02-01,3\ntea,2026-01-01,1\ntea,2026-01-01,2\n";
const options = '{ key: (r) => r.item, validFrom: (r) => r.from, onDuplicate: "all" }';
const pricing = (reference) => `
  p.eventHub("sales", { eventTime: (e) => e.at })
    .lookup(${reference}, (e) => e.item, (_, rows) => ({ prices: rows.map((r) => r.price) }))
    .to(o.consoleSink());`;

test.each([
  ["Prices", `o.tableReference("Prices", ${options})`],
  ["data/prices.csv", `o.blobReference("data", "prices.csv", ${options})`],
])("--reference %s gives each event the rows of its time", async (name, reference) => {
  const files = { "sales.jsonl": sales, "prices.csv": PRICES };
  const args = `--input sales.jsonl --reference ${name}=prices.csv`;
  const { rows, status, stderr } = await run(pricing(reference), files, args);
  expect([status, rows.map(({ prices }) => prices)], stderr).toEqual([0, [[], [1, 2], [3]]]);
});

test("a validFrom that may be a year gets a notice", async () => {
  const files = { "sales.jsonl": sales, "prices.csv": "item,from,price\ntea,2026,3\ntea,2027,4\n" };
  const body = pricing(`o.tableReference("Prices", ${options})`);
  const { stderr } = await run(body, files, "--input sales.jsonl --reference Prices=prices.csv");
  expect(stderr.match(/validFrom of row \d was read as \d+ ms/g)).toHaveLength(1);
});

test("run fires a timer's timers, ends one that repeats, and says so", async () => {
  const body = `
    p.eventHub("sales", { eventTime: (e) => e.at })
      .keyBy((e) => e.item)
      .process("chase", {
        onEvent: (_, c) => c.setTimer("remind", Date.parse("2026-03-01")),
        onTimer: ({ name, time }, c) => (c.setTimer("nag", time.getTime() + 1), [{ name }]),
      })
      .to(o.consoleSink());`;
  const { rows, status, stderr } = await run(body, { "sales.jsonl": sales }, "--input sales.jsonl");
  expect([status, rows]).toEqual([0, [{ name: "remind" }, { name: "nag" }]]);
  expect(stderr).toMatch(/Step "chase": the input has ended.*"nag"/);
});
