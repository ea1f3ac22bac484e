import { createRequire } from "node:module";
import { join } from "node:path";
import { DuckDBInstance } from "@duckdb/node-api";
import type { HourlyRow } from "./flights-job.js";

export interface Flights {
  /** JSON, in order of time. */
  readonly bodies: readonly Buffer[];
  /** Compares with what DuckDB makes of the same flights. */
  readonly isRight: (rows: readonly HourlyRow[]) => boolean;
}

/** The first rows of flights-3m.parquet. Source: US Bureau of Transportation Statistics. */
export async function readFlights(howMany: number): Promise<Flights> {
  const entryPoint = createRequire(import.meta.url).resolve("vega-datasets");
  const file = join(entryPoint, "../../data/flights-3m.parquet");
  const instance = await DuckDBInstance.create(":memory:", { threads: "1" });
  const database = await instance.connect();
  await database.run("create table flights as from read_parquet($1) limit $2", [file, howMany]);
  const flights = await database.runAndReadAll(
    `select strftime(date, '%Y-%m-%dT%H:%M:%SZ') as date, delay::int as delay,
            distance::int as distance, origin, destination
     from flights`,
  );
  const hourly = await database.runAndReadAll(
    `select origin || ' ' || epoch_ms(date_trunc('hour', date)), count(*)::int, avg(delay)
     from flights group by 1`,
  );
  const bodies = flights.getRowObjectsJS().map((flight) => Buffer.from(JSON.stringify(flight)));
  const rows = hourly.getRowsJS() as [string, number, number][];
  const expected = new Map(rows.map(([id, flights, delay]) => [id, { flights, delay }]));
  database.closeSync();
  instance.closeSync();

  const idOf = (row: HourlyRow): string => `${row.key} ${new Date(row.windowStart).getTime()}`;
  const matches = (row: HourlyRow): boolean => {
    const wanted = expected.get(idOf(row));
    return wanted?.flights === row.flights && Math.abs(wanted.delay - (row.delay ?? NaN)) < 1e-9;
  };
  return {
    bodies,
    isRight: (given) =>
      given.length === expected.size &&
      new Set(given.map(idOf)).size === expected.size &&
      given.every(matches),
  };
}
