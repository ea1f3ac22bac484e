import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { DuckDBInstance } from "@duckdb/node-api";
import { expect, onTestFinished, test } from "vitest";
import { blobSink, Decimal, decodeTableEntity, tableSink } from "../../src/index.js";
import { MemoryBlobStore } from "../../src/testing/memory-blob-store.js";
import { MemoryTableStore } from "../../src/testing/memory-table-store.js";
import { collect } from "../contracts/blob-store-contract.js";
import { openSink, rowsOf } from "./storage-harness.js";

const d = Decimal.from;
const LARGE = "98765432109876543.21";

async function fileOf(values, options) {
  const store = new MemoryBlobStore(Date);
  const refused = await openSink(blobSink("archive", options), store).send(rowsOf(values));
  const [{ name }] = await collect(store.list(""));
  const { bytes } = await store.read(name);
  return { bytes, text: String(bytes), reasons: refused.map(({ reason }) => reason) };
}

async function query(parquet, sql) {
  const folder = mkdtempSync(join(tmpdir(), "onceflow-decimals-"));
  const database = await DuckDBInstance.create(":memory:", {
    autoinstall_known_extensions: "false",
  });
  onTestFinished(() => {
    database.closeSync();
    rmSync(folder, { recursive: true });
  });
  writeFileSync(join(folder, "rows.parquet"), parquet);
  const connection = await database.connect();
  await connection.run(`CREATE VIEW t AS FROM '${join(folder, "rows.parquet")}'`);
  return (await connection.runAndReadAll(sql)).getRows();
}

test("JSON Lines and CSV have every digit, as a number", async () => {
  const rows = [{ a: d(LARGE), b: d("-0.10"), c: [d("1.50")] }, d("7.00")];
  expect((await fileOf(rows, {})).text).toBe(`{"a":${LARGE},"b":-0.10,"c":[1.50]}\n7.00\n`);
  expect((await fileOf(rows, { format: "csv" })).text).toBe(
    `a,b,c,value\r\n${LARGE},-0.10,[1.50],\r\n,,,7.00\r\n`,
  );
});

test.each([
  ["decimal(5,2)", [d("1.5"), d("-999.990"), 7, 0.1, 8n], "1.50 -999.99 7.00 0.10 8.00"],
  ["bigint", [d("7.00")], "7"],
  ["string", [d("7.00")], "7.00"],
  ["json", [d("7.00")], "7.00"],
])("a %s column takes what it can hold exactly", async (type, values, cells) => {
  const { text } = await fileOf(values, { format: "csv", columns: { value: type } });
  expect(text.trim().split("\r\n").slice(1).join(" ")).toBe(cells);
});

test.each([
  ["decimal(5,2)", [d("1.005"), d("1000"), 0.1 + 0.2, NaN, "1.5", 10n ** 2000n, d("1e999")]],
  ["bigint", [d("7.5"), d("1e19")]],
  ["number", [d("0.5")]],
])("a %s column refuses what it would round", async (type, values) => {
  const { reasons } = await fileOf([...values, null], { format: "csv", columns: { value: type } });
  expect(reasons).toEqual(values.map(() => expect.stringContaining(`"${type}" column cannot`)));
});

test.each(["decimal", "decimal(39,2)", "decimal(2,3)", "decimal(0,0)", "decimal(5,-1)"])(
  "%s is not a column type",
  (type) => {
    const make = () => blobSink("archive", { format: "csv", columns: { a: type } });
    expect(make).toThrow("decimal(precision,scale) with up to 38 digits");
  },
);

test("DuckDB reads a declared Parquet column as that DECIMAL, and can filter by it", async () => {
  const widest = `${"9".repeat(36)}.99`;
  const values = [d(LARGE), d(`-${widest}`), d(widest), null, 0, d("-0.01"), d("-0.01")];
  const columns = { value: "decimal(38, 2)" };
  const { bytes } = await fileOf(values, { format: "parquet", columns });
  expect(await query(bytes, "SELECT typeof(value), value::text FROM t")).toEqual(
    [LARGE, `-${widest}`, widest, null, "0.00", "-0.01", "-0.01"].map((v) => ["DECIMAL(38,2)", v]),
  );
  expect(await query(bytes, "SELECT count(*) FROM t WHERE value < 0")).toEqual([[3n]]);
});

test("an undeclared Parquet column is DECIMAL(38,18), or text if that would lose digits", async () => {
  const rows = [
    { fits: d(LARGE), long: d("1e-19"), mixed: d("1.0") },
    { fits: 2, long: d("2.50"), mixed: "n/a" },
  ];
  const { bytes } = await fileOf(rows, { format: "parquet" });
  expect(await query(bytes, "SELECT fits::text, long, mixed FROM t")).toEqual([
    [`${LARGE}${"0".repeat(16)}`, "0.0000000000000000001", "1.0"],
    [`2.${"0".repeat(18)}`, "2.50", "n/a"],
  ]);
});

test.each([
  [{ total: d(LARGE), parts: [d("1.50")], n: 1 }, { total: LARGE }],
  [d("-0.10"), { value: "-0.10" }],
])("a table's column has the digits as text, and %o is decoded whole", async (value, columns) => {
  const store = new MemoryTableStore();
  const sink = tableSink("Totals", { partitionKey: () => "p", rowKey: () => d("1.50") });
  expect(await openSink(sink, store).send(rowsOf([value]))).toEqual([]);
  const [{ cells, ...keys }] = await collect(store.query());
  expect(cells).toMatchObject(columns);
  expect(decodeTableEntity({ ...keys, ...cells })).toStrictEqual({
    partitionKey: "p",
    rowKey: d("1.5"),
    value,
  });
});
