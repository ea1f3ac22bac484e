import { readFileSync } from "node:fs";
import { join } from "node:path";
import { DuckDBInstance } from "@duckdb/node-api";
import { expect, test } from "vitest";
import { folderWith } from "../support/apps.js";
import { readFile, refusal } from "./support.js";

async function written(query, options) {
  const path = join(folderWith({}), "a.parquet");
  const database = await DuckDBInstance.create();
  const connection = await database.connect();
  await connection.run(`COPY (${query}) TO '${path}' (FORMAT parquet, ${options})`);
  connection.closeSync();
  database.closeSync();
  return readFileSync(path);
}

const CELLS = [
  ["98765432109876543.21::DECIMAL(30,2)", "98765432109876543.21"],
  ["-9876543210987654.32::DECIMAL(18,2)", "-9876543210987654.32"],
  ["1.10::DECIMAL(4,2)", "1.10"],
  ["NULL::DECIMAL(4,2)", "null"],
  ["9007199254740993::BIGINT", "9007199254740993"],
  ["'Århus'", '"Århus"'],
  ["'\\xFF'::BLOB", '"/w=="'],
  ["DATE '2026-03-01'", '"2026-03-01"'],
  ["TIME '13:21:05.1204'", '"13:21:05.120400"'],
  ["TIMESTAMP '2026-03-14 13:21:05.1204'", '"2026-03-14T13:21:05.120400"'],
  ["TIMESTAMPTZ '2026-03-14 13:21:05.1204+00'", '"2026-03-14T13:21:05.120400Z"'],
  ["[{'price': 0.10::DECIMAL(20,2)}, NULL]", '[{"price":0.10},null]'],
  ["MAP {'dk': 0.250::DECIMAL(4,3)}", '{"dk":0.250}'],
];

test.each(["snappy", "gzip", "brotli"])("DuckDB's %s file keeps every digit", async (codec) => {
  const query = `SELECT ${CELLS.map(([sql], index) => `${sql} AS c${index}`).join(", ")}`;
  const { bodies } = await readFile(await written(query, `COMPRESSION ${codec}`));
  expect(bodies).toEqual([`{${CELLS.map(([, json], index) => `"c${index}":${json}`).join(",")}}`]);
});

test("row groups come in order, and a file that is cut short is refused", async () => {
  const query = "SELECT range AS n, (range % 3)::DECIMAL(20,1) AS d FROM range(5000)";
  const bytes = await written(query, "ROW_GROUP_SIZE 2048");
  const { bodies, records } = await readFile(bytes);
  expect(bodies).toEqual(Array.from({ length: 5000 }, (_, n) => `{"n":${n},"d":${n % 3}.0}`));
  expect(records.at(-1).line).toBe(5000);
  await expect(readFile(bytes.subarray(0, -9))).rejects.toThrow(
    refusal("Parquet", "INVALID_INPUT"),
  );
  await expect(readFile(bytes, { csvSource: {} })).rejects.toThrow("the source reads CSV");
});
