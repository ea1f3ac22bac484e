import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { DuckDBInstance } from "@duckdb/node-api";
import { parse } from "csv-parse/sync";
import fc from "fast-check";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { blobSink } from "../../../src/sinks/blob/index.js";
import { MemoryBlobStore } from "../../../src/testing/memory-blob-store.js";
import { collect } from "../../contracts/blob-store-contract.js";
import { T0, openSink, rowsOf } from "../storage-harness.js";

async function fileOf(values, options) {
  const store = new MemoryBlobStore(Date);
  const refused = await openSink(blobSink("archive", options), store).send(rowsOf(values));
  const [{ name }] = await collect(store.list(""));
  return { name, refused, bytes: (await store.read(name)).bytes };
}

describe("CSV", () => {
  const csvOf = async (values, columns?) =>
    String((await fileOf(values, { format: "csv", columns })).bytes);

  test("follows RFC 4180, with a header of every row's fields", async () => {
    const values = [
      { a: 'say "hi", twice', b: "x\ny" },
      { b: "", c: null, d: new Date(0), e: { n: 1n }, f: Buffer.from("hi") },
    ];
    expect(await csvOf(values)).toBe(
      'a,b,c,d,e,f\r\n"say ""hi"", twice","x\ny",,,,\r\n,"",,1970-01-01T00:00:00.000Z,"{""n"":1}",aGk=\r\n',
    );
    expect(await csvOf(values, ["z", "b"])).toBe('z,b\r\n,"x\ny"\r\n,""\r\n');
    expect(await csvOf([7, null, {}])).toBe('value\r\n7\r\n""\r\n""\r\n');
  });

  test("no cell or header is a formula, and negative numbers stay numbers", async () => {
    const formulas = ["=1+1", "+1", "-1+1", "@SUM(A1)", "\t=1", "\r=1", "  =1", "＝1", -Infinity];
    const numbers = [-5, -1.5e-7, -5n, "-5.10"];
    const lines = parse(await csvOf([...formulas, ...numbers].map((cell) => ({ "=A1": cell }))));
    expect(lines.flat()).toEqual(["'=A1", ...formulas.map((f) => `'${f}`), ...numbers.map(String)]);
  });

  test("any text can be read back by another parser", async () => {
    const text = fc.string({ unit: fc.constantFrom(..."a1'=-@ ,;\"\r\n\té"), maxLength: 6 });
    const restore = (cell) => cell.replace(/^'(?='*(?:[\t\r\n]|\s*[=+\-@]))/, "");
    const property = fc.asyncProperty(
      fc.array(fc.tuple(text, text), { minLength: 1 }),
      async (pairs) => {
        const lines = parse(await csvOf(pairs.map(([a, b]) => ({ a, b }))));
        expect(lines.slice(1).map((cells) => cells.map(restore))).toEqual(pairs);
      },
    );
    await fc.assert(property, { seed: 20260131, numRuns: 200 });
  });

  test("a file stops at 1,000 columns", async () => {
    const values = Array.from({ length: 1001 }, (_, i) => ({ [`c${i}`]: i }));
    expect((await fileOf([...values, { c0: 1 }], { format: "csv" })).refused).toEqual([
      { uid: "hub/0/1000", reason: expect.stringContaining("past 1000 columns") },
    ]);
  });
});

describe("Parquet, read by DuckDB", () => {
  let directory, database, connection;
  beforeAll(async () => {
    directory = mkdtempSync(join(tmpdir(), "onceflow-parquet-"));
    database = await DuckDBInstance.create(":memory:", { autoinstall_known_extensions: "false" });
    connection = await database.connect();
  });
  afterAll(() => {
    connection?.closeSync();
    database?.closeSync();
    rmSync(directory, { recursive: true });
  });

  let count = 0;
  async function read(values, options = {}) {
    const { name, bytes, refused } = await fileOf(values, { format: "parquet", ...options });
    const path = join(directory, `${count++}.parquet`);
    writeFileSync(path, bytes);
    const query = (from) => connection.runAndReadAll(`select * from ${from}($1)`, [path]);
    const result = await query("read_parquet");
    const types = Object.fromEntries(
      result.columnNames().map((n, i) => [n, String(result.columnType(i))]),
    );
    const { compression } = (await query("parquet_metadata")).getRowObjectsJS()[0];
    return { name, refused, types, compression, rows: result.getRowObjectsJS() };
  }

  test.each([
    [false, "SNAPPY"],
    [true, "GZIP"],
  ])("every type survives, with gzip %s", async (gzip, compression) => {
    const first = {
      s: "東京",
      n: 1,
      i: 2n ** 63n - 1n,
      b: true,
      d: new Date(T0),
      y: Buffer.from([0, 255]),
    };
    const second = { s: "", n: NaN, i: null, b: false, d: new Date(-1), y: null };
    const file = await read([{ ...first, "a.b": { x: [1n] } }, second], { gzip });
    expect(file).toMatchObject({ compression, name: expect.stringMatching(/\d\.parquet$/) });
    expect(Object.values(file.types)).toEqual(
      "VARCHAR DOUBLE BIGINT BOOLEAN TIMESTAMP BLOB VARCHAR".split(" "),
    );
    expect(file.rows).toEqual([
      { ...first, "a.b": '{"x":[1]}' },
      { ...second, "a.b": null },
    ]);
  });

  test("types agree from file to file, and a column of nulls claims none", async () => {
    for (const n of [1, 1.5, 5e9]) expect((await read([{ n }])).types).toEqual({ n: "DOUBLE" });
    expect((await read([{ n: null, s: "a" }])).types).toEqual({ s: "VARCHAR" });
    expect((await read([{}, {}])).rows).toEqual([{ value: null }, { value: null }]);
  });

  test("a mixed column becomes text, and loses no row", async () => {
    const file = await read(
      [1, "a", true, new Date(0), 2n ** 64n].map((x) => ({ x, id: 2n ** 63n })),
    );
    expect(file.types).toEqual({ x: "VARCHAR", id: "VARCHAR" });
    expect(file.rows.map(({ x }) => x).join(" ")).toBe(
      "1 a true 1970-01-01T00:00:00.000Z 18446744073709551616",
    );
  });

  test("declared columns fix the schema, and a row that breaks it is refused alone", async () => {
    const columns = { id: "bigint", at: "date", any: "json" };
    const file = await read([{ id: 1, any: "a", more: 1 }, { id: 1.5 }, { at: {} }, { id: 2n }], {
      columns,
    });
    expect(file.types).toEqual({ id: "BIGINT", at: "TIMESTAMP", any: "VARCHAR" });
    expect(file.rows).toEqual([
      { id: 1n, at: null, any: '"a"' },
      { id: 2n, at: null, any: null },
    ]);
    expect(file.refused.map(({ reason }) => reason)).toEqual([
      'the field "id" holds a number that its "bigint" column cannot take',
      'the field "at" holds an object that its "date" column cannot take',
    ]);
  });

  test("odd field names and several row groups are written", async () => {
    const names = ["", "__proto__", "toString", "root", "a b"];
    const values = Array.from({ length: 2500 }, (_, n) =>
      Object.fromEntries(names.map((name) => [name, n])),
    );
    const { rows, types } = await read(values);
    expect(Object.keys(types)).toHaveLength(names.length);
    expect(rows.map((row) => row["a b"])).toEqual(values.map((_, n) => n));
  });

  test("a missing writer is named, and refuses no row", async ({ onTestFinished }) => {
    vi.doMock("hyparquet-writer", () => Promise.reject(new Error("Cannot find package")));
    onTestFinished(() => vi.doUnmock("hyparquet-writer"));
    await expect(fileOf([1], { format: "parquet" })).rejects.toThrow(
      /MISSING_DEPENDENCY.*npm install hyparquet-writer/,
    );
  });
});
