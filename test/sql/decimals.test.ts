import { avg, Decimal, sqlSink, sum } from "onceflow";
import { expect, test } from "vitest";
import { resultOf, seededRandom, self } from "../operators/aggregates/harness.js";
import { rowsOf } from "../sinks/storage-harness.js";
import { usePostgres } from "./harness.js";

const db = usePostgres();
const d = Decimal.from;
const LARGE = "98765432109876543.21";
const WIDEST = `-${"9".repeat(1000)}.${"9".repeat(1000)}`;
const send = (sink, values, batch?) => db.open(sink).send(rowsOf(values), batch);

test.each([
  ["numeric", d("1.50"), "1.50"],
  ["numeric", d(WIDEST), WIDEST],
  ["numeric(19,2)", d(LARGE), LARGE],
  ["numeric(5,2)", d("1.005"), "1.01"],
  ["numeric[]", [d(LARGE), null], `{${LARGE},NULL}`],
  ["text", d("1.50"), "1.50"],
  ["jsonb", { a: [d(LARGE)] }, `{"a": [${LARGE}]}`],
])("a %s column takes a decimal (%#)", async (type, value, text) => {
  await db.query(`CREATE TABLE t (value ${type})`);
  expect(await send(sqlSink("t"), [value instanceof Decimal ? value : { value }])).toEqual([]);
  expect(await db.query("SELECT value::text FROM t")).toEqual([{ value: text }]);
});

test("a decimal that is too large for its column is refused", async () => {
  await db.query("CREATE TABLE t (v numeric(5,2))");
  expect(await send(sqlSink("t"), [{ v: d(LARGE) }])).toMatchObject([
    { reason: expect.stringContaining("overflow") },
  ]);
});

test.each(["numeric", "text"])("equal decimals are one %s key, however batched", async (type) => {
  await db.query(`CREATE TABLE t (rate ${type} PRIMARY KEY, n int)`);
  const sink = sqlSink("t", { key: "rate" });
  const rows = ["1.50", "1.5", "1.500"].map((rate, n) => ({ rate: d(rate), n }));
  expect(await send(sink, rows.slice(0, 2))).toEqual([]);
  expect(await send(sink, rows.slice(2), { batchId: 2 })).toEqual([]);
  expect(await db.query("SELECT * FROM t")).toEqual([{ rate: "1.5", n: 2 }]);
});

test("arithmetic, sums and rounded means agree with the server's", async () => {
  const random = seededRandom(1);
  const below = (limit) => Math.floor(random() * limit);
  const some = () => new Decimal(BigInt(below(2e9) - 1e9) * BigInt(below(1e9) + 1), below(12));
  const pairs = Array.from({ length: 500 }, () => ({ a: some(), b: some() }));
  await db.query("CREATE TABLE t (id serial, a numeric, b numeric)");
  await send(sqlSink("t"), pairs);
  const rows = await db.query(
    `SELECT concat_ws(' ', a + b, a - b, a * b, a % b, round(a, 2), trunc(a, 2), round(a, -3),
       round(round(a, 80) / b, 6), sign(a - b)) AS results FROM t ORDER BY id`,
  );
  expect(rows.map(({ results }) => results)).toEqual(
    pairs.map(({ a, b }) =>
      [
        ...[a.add(b), a.subtract(b), a.multiply(b), a.remainder(b)],
        ...[a.round(2), a.round(2, "down"), a.round(-3), a.divide(b, 6), a.compare(b)],
      ].join(" "),
    ),
  );
  const values = pairs.map(({ a }) => a);
  expect(await db.query("SELECT sum(a), round(avg(round(a, 40)), 6) AS avg FROM t")).toEqual([
    { sum: `${resultOf(sum(self), values)}`, avg: `${resultOf(avg(self), values).round(6)}` },
  ]);
});
