// The data is from the npm package vega-datasets, and the reference answers are DuckDB's.
import { join } from "node:path";
import { DuckDBInstance } from "@duckdb/node-api";
import { expect, test } from "vitest";
import { folderWith, ROOT } from "../../support/apps.js";
import { onceflow } from "../../support/cli.js";
import { finished, pipelineFile } from "./harness.js";

const CASES = [
  {
    file: "flights-2k.json",
    body: `p.eventHub("in", { eventTime: (f) => f.date }).keyBy((f) => f.origin).window(o.session("12h"))
      .aggregate("a", { n: o.count(), miles: o.sum((f) => f.distance), delay: o.stddev((f) => f.delay) })
      .map((r) => [r.key, +r.windowStart, r.n, r.miles, r.delay])`,
    sql: `with timed as (select *, strptime(date::varchar, '%Y/%m/%d %H:%M') t from $file),
      gaps as (select *, coalesce(t - lag(t) over (partition by origin order by t) > interval 12 hour, true)::int starts from timed),
      sessions as (select *, sum(starts) over (partition by origin order by t) id from gaps)
      select origin, epoch_ms(min(t)), count(*), sum(distance), stddev_samp(delay) from sessions group by origin, id`,
    key: "origin",
    batchSize: "7",
  },
  {
    // One city's four years come after the other's, so the file is far out of order.
    file: "weather.csv",
    body: `p.eventHub("in", { eventTime: (w) => w.date, watermarkDelay: "1500d" })
      .keyBy((w) => [w.location, w.weather]).window(o.hopping("14d", "7d"))
      .aggregate("a", { rain: o.avg((w) => w.precipitation), low: o.min((w) => w.temp_min) })
      .map((r) => [...r.key, +r.windowStart, r.rain, r.low])`,
    sql: `select location, weather, (epoch_ms(date::timestamp) // 604800000 - back) * 604800000,
      avg(precipitation), min(temp_min) from $file, range(2) hops(back) group by all`,
    key: "weather",
    batchSize: "37",
  },
  {
    file: "birdstrikes.csv",
    body: `p.eventHub("in", { eventTime: (s) => s["Flight Date"], watermarkDelay: "5000d" })
      .keyBy((s) => s["Origin State"]).window(o.tumbling("365d"))
      .aggregate("a", { n: o.count(), speed: o.avg((s) => s["Speed IAS in knots"]), cost: o.max((s) => s["Cost Total $"]) })
      .map((r) => [r.key, +r.windowStart, r.n, r.speed, r.cost])`,
    sql: `select "Origin State", epoch_ms("Flight Date"::timestamp) // 31536000000 * 31536000000,
      count(*), avg("Speed IAS in knots"), max("Cost Total $") from $file group by all`,
    key: "Airport Name",
    batchSize: "100000",
  },
];

const exact = (value) => (typeof value === "bigint" ? Number(value) : value);
const isMeasure = (value) => typeof value === "number" && !Number.isInteger(value);
const comparable = (rows) =>
  rows
    .map((row) => JSON.stringify(row.map((v) => (isMeasure(v) ? +(v + 1e-9).toFixed(6) : v))))
    .sort();

test.each(CASES)("$file gives SQL's answer", async ({ file, body, sql, key, batchSize }) => {
  const path = join(ROOT, "node_modules/vega-datasets/data", file);
  const database = await DuckDBInstance.create(":memory:", {
    autoinstall_known_extensions: "false",
  });
  const connection = await database.connect();
  const answer = await connection.runAndReadAll(sql.replace("$file", () => `'${path}'`));
  const expected = comparable(answer.getRows().map((row) => row.map(exact)));
  connection.closeSync();
  expect(expected.length).toBeGreaterThan(300);

  const cwd = folderWith({ "p.ts": pipelineFile(`${body}.to(o.consoleSink())`) });
  for (const flags of [
    ["--partitions", "3", "--batch-size", batchSize],
    ["--partitions", "8", "--partition-key", key],
  ]) {
    const args = ["run", "p.ts", "--input", `in=${path}`, "--strict", ...flags];
    const { status, rows } = await finished(onceflow(args, { cwd }));
    expect(comparable(rows)).toEqual(expected);
    expect(status).toBe(0);
  }
});
