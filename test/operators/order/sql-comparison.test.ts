// The reference answers are DuckDB's.
import { DuckDBInstance } from "@duckdb/node-api";
import fc from "fast-check";
import * as of from "onceflow";
import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import { NOON, out } from "../../support/stories.js";

const PARTITIONS = 3;
const START_MICROS = (NOON.getTime() - 3_600_000) * 1000;

// Whole seconds of jitter and few microseconds, so that many readings tie or lie on a bound.
const draws = fc.record({
  device: fc.nat(9),
  jitter: fc.nat(12),
  micros: fc.constantFrom(0, 0, 250, 251),
  value: fc.option(fc.nat(99)),
});
const readings = fc
  .sample(draws, { seed: 1, numRuns: 2000, unbiased: true })
  .map(({ device, jitter, micros, value }, id) => {
    const at = START_MICROS + ((id >> 2) - jitter) * 1e6 + micros;
    return { id, device, at, value, part: id % PARTITIONS };
  });

const value = (r) => r.value;
const measures = { n: of.count(), total: of.sum(value), kinds: of.countDistinct(value) };
const IN_ORDER = "partition by device order by t, part, id";
const QUERIES = {
  previous: [
    (keyed) => keyed.lag("lag", { within: "1h" }).map((r) => [r.event.id, r.previous?.id ?? null]),
    `select id, lag(id) over (${IN_ORDER}) from readings`,
  ],
  bounded: [
    (keyed) =>
      keyed.lag("lag2", { within: "5s", back: 2 }).map((r) => [r.event.id, r.previous?.id ?? null]),
    `select id, case when t - lag(t, 2) over w <= interval 5 second then lag(id, 2) over w end
      from readings window w as (${IN_ORDER})`,
  ],
  known: [
    (keyed) =>
      keyed
        .lag("lag3", { within: "1h", when: (r) => r.value !== null })
        .map((r) => [r.event.id, r.previous?.value ?? null]),
    `select id, lag(value ignore nulls) over (${IN_ORDER}) from readings`,
  ],
  trailing: [
    (keyed) =>
      keyed
        .trailing("range", measures, { within: "1m" })
        .map((r) => [r.event.id, r.n, r.total, r.kinds]),
    `select id, count(*) over w, sum(value) over w, count(distinct value) over w from readings
      window w as (partition by device order by t range between interval 1 minute preceding and current row)`,
  ],
  sliding: [
    (keyed) =>
      keyed
        .window(of.sliding("1m"))
        .aggregate("slide", measures)
        .map((r) => [r.key, +r.windowEnd, r.n, r.total, r.kinds]),
    `with timed as (select *, epoch_us(t) // 1000 ms from readings),
      ends as (select device, ms e from timed union select device, ms + 60000 from timed)
      select device, e, count(*), sum(value), count(distinct value)
      from ends join timed using (device) where ms > e - 60000 and ms <= e group by all`,
  ],
};

test("with 12 s of jitter and a delay of 30 s, every row is SQL's", async () => {
  const app = of.pipeline("app", (p) => {
    const source = p.eventHub("in", { eventTime: (r) => r.at, watermarkDelay: "30s" });
    const keyed = source.keyBy((r) => r.device);
    for (const [name, [stepsOf]] of Object.entries(QUERIES)) stepsOf(keyed).to(out(name));
  });
  const run = testPipeline(app, { partitions: PARTITIONS, batchSize: 170, now: NOON });
  for (const reading of readings) run.send([reading], { partition: reading.part });
  await run.finish();
  expect(run.deadLetters()).toEqual([]);

  const database = await DuckDBInstance.create(":memory:", { threads: "1" });
  const connection = await database.connect();
  const rows = readings.map((r) => `(${r.id}, ${r.device}, ${r.at}, ${r.value}, ${r.part})`);
  await connection.run(`create table readings as select *, make_timestamp(micros) t
    from (values ${rows.join()}) given(id, device, micros, value, part)`);
  const sorted = (all) => all.map((row) => row.map(String).join()).sort();
  for (const [name, [, sql]] of Object.entries(QUERIES)) {
    const expected = (await connection.runAndReadAll(sql)).getRows();
    expect(expected.length).toBeGreaterThanOrEqual(readings.length);
    expect(sorted(run.rows(name)), name).toEqual(sorted(expected));
  }
  database.closeSync();
});
