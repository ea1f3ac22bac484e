// The data is from the npm package vega-datasets, and the reference answers are DuckDB's.
import { join } from "node:path";
import { DuckDBInstance } from "@duckdb/node-api";
import { expect, test } from "vitest";
import { folderWith, ROOT } from "../../support/apps.js";
import { onceflow } from "../../support/cli.js";
import { finished, jsonl, pipelineFile, run } from "./harness.js";

const FLIGHTS = join(ROOT, "node_modules/vega-datasets/data/flights-2k.json");
const MILES = "{ n: o.count(), miles: o.sum((f) => f.distance) }";

/** Each is one sink of the same pipeline. The queries give their rows in `--final`'s order. */
const CASES = [
  {
    // Most of these rows pass the filter for a while, and then fail it.
    steps: `origins.aggregate("rare", ${MILES}).filter((r) => r.n < 4).map((r) => [r.key, r.n, r.miles])`,
    sql: "select origin, count(*), sum(distance) from f group by all having count(*) < 4 order by 1",
  },
  {
    steps: `flights.keyBy((f) => f.delay).aggregate("shrinking", { n: o.count() })
      .flatMap((r) => (r.n < 3 ? [[r.key, 0], [r.key, 1]] : [[r.key, 0]]))`,
    sql: `select delay, i from (select delay, count(*) n from f group by all), range(2) r(i)
      where n < 3 or i = 0 order by 1, 2`,
  },
  {
    steps: `origins.aggregate("once", { n: o.count() }).filter((r) => r.n === 1)
      .union(flights.keyBy((f) => f.destination).aggregate("twice", { n: o.count() }).filter((r) => r.n === 2))
      .map((r) => [r.key, r.n])`,
    sql: `select origin, count(*) from f group by all having count(*) = 1 union all
      select destination, count(*) from f group by all having count(*) = 2 order by 1, 2`,
  },
  {
    steps: `origins.window(o.tumbling("1mo")).aggregate("months", ${MILES}, { emit: "update" })
      .map((r) => [+r.windowStart, r.key, r.n, r.miles])`,
    sql: `select epoch_ms(date_trunc('month', t)::timestamp), origin, count(*), sum(distance)
      from f group by all order by 1, 2`,
  },
  {
    steps: `origins.window(o.session("3d")).aggregate("sessions", ${MILES}, { emit: "complete" })
      .filter((r) => r.n < 3).map((r) => [+r.windowStart, r.key, r.n])`,
    sql: `with gaps as (select *, coalesce(t - lag(t) over (partition by origin order by t) > interval 3 day, true)::int starts from f),
      sessions as (select *, sum(starts) over (partition by origin order by t) id from gaps)
      select epoch_ms(min(t)), origin, count(*) from sessions group by origin, id having count(*) < 3
      order by 1, max(t), 2`,
  },
  {
    steps: `origins.aggregate("counts", { n: o.count() }, { emit: "changes" })
      .keyBy((r) => r.n).aggregate("histogram", { origins: o.count(), last: o.max((r) => r.key) })
      .map((r) => [r.key, r.origins, r.last])`,
    sql: "select n, count(*), max(origin) from (select origin, count(*) n from f group by all) group by all order by 1",
  },
  {
    steps: `flights.aggregate("whole", ${MILES}).map((r) => [r.n, r.miles])`,
    sql: "select count(*), sum(distance) from f",
  },
];

test("--final gives SQL's rows in one order, however the input is cut", async () => {
  const database = await DuckDBInstance.create(":memory:", {
    autoinstall_known_extensions: "false",
  });
  const connection = await database.connect();
  await connection.run(
    `create view f as select *, strptime(date::varchar, '%Y/%m/%d %H:%M') t from '${FLIGHTS}'`,
  );
  const expected = [];
  for (const [index, { sql }] of CASES.entries()) {
    const rows = (await connection.runAndReadAll(sql)).getRows();
    expect(rows.length).toBeGreaterThan(0);
    const exact = (value) => (typeof value === "bigint" ? Number(value) : value);
    expected.push(...rows.map((row) => [index, ...row.map(exact)]));
  }
  connection.closeSync();

  const body = `
    const flights = p.eventHub("in", { eventTime: (f) => f.date });
    const origins = flights.keyBy((f) => f.origin);
    ${CASES.map(({ steps }, i) => `${steps}.map((row) => [${i}, ...row]).to(o.consoleSink());`).join("\n")}`;
  const cwd = folderWith({ "p.ts": pipelineFile(body) });
  for (const flags of ["--batch-size 100000", "--partitions 3 --batch-size 23"]) {
    const args = ["run", "p.ts", "--input", `in=${FLIGHTS}`, "--strict", "--final"];
    const { status, rows, stderr } = await finished(
      onceflow([...args, ...flags.split(" ")], { cwd }),
    );
    expect(status, stderr).toBe(0);
    expect(rows).toEqual(expected);
  }
});

const users = {
  "in.jsonl": jsonl([
    { id: 10, v: 1 },
    { id: 2, v: 1 },
    { id: 3, v: 1 },
    { id: 10, v: 2 },
    { id: 3 },
  ]),
};
const table = `
  const events = p.eventHub("in");
  events.keyBy((e) => e.id).latest("users", { isDelete: (e) => !e.v }).to(o.consoleSink({ name: "table" }));`;

test("appended rows come first, deleted rows are left out, and the summary counts what was printed", async () => {
  const body = `${table} events.map((e) => e.id).to(o.consoleSink());`;
  const { rows, stderr } = await run(body, users, "--input in.jsonl --batch-size 1 --final");
  expect(rows).toEqual([10, 2, 3, 10, 3, { id: 2, v: 1 }, { id: 10, v: 2 }]);
  expect(stderr).toContain("table: 2 rows");
});

test("without --final, each change is a line", async () => {
  const { rows } = await run(table, users, "--input in.jsonl --batch-size 1");
  expect(rows.map(({ change }) => change)).toEqual([...Array(4).fill("upsert"), "delete"]);
  expect(rows.at(-1)).toEqual({ change: "delete", id: "~n3", value: { id: 3, v: 1 } });
});

test("updates that cannot be told apart are refused", async () => {
  const body = `p.eventHub("in").aggregate("a", { n: o.count() }).mapBatch((rows) => rows).to(o.consoleSink())`;
  const { status, stderr, rows } = await run(body, users, "--input in.jsonl --final");
  expect([status === 0, rows]).toEqual([false, []]);
  expect(stderr).toContain('the rows of sink "console" come from mapBatch');
});
