import { readFileSync } from "node:fs";
import { inspect } from "node:util";
import { count, pipeline, session, sqlSink } from "onceflow";
import { describe, expect, test, vi } from "vitest";
import { rowsOf } from "../sinks/storage-harness.js";
import { usePostgres } from "./harness.js";

const db = usePostgres();
const send = (sink, values, batch?) => db.open(sink).send(rowsOf(values), batch);
const reasons = (refused) =>
  Object.fromEntries(refused.map((row) => [row.uid.slice(6), row.reason]));

describe("values", () => {
  test.each([
    ["bigint", 2n ** 63n - 1n, "9223372036854775807"],
    ["numeric", 10n ** 30n + 1n, "1000000000000000000000000000001"],
    ["numeric", { toJSON: () => "19.99" }, "19.99"],
    ["float8", 0.1 + 0.2, "0.30000000000000004"],
    ["float8", NaN, "NaN"],
    ["float8", -Infinity, "-Infinity"],
    ["boolean", false, "false"],
    ["timestamp", new Date("2026-03-29T01:30:00.123Z"), "2026-03-29 01:30:00.123"],
    ["bytea", new Uint8Array([0, 92, 255]), "\\x005cff"],
    ["text", "'); DROP TABLE t; -- $1 \\ 😀", "'); DROP TABLE t; -- $1 \\ 😀"],
    ["text", "", ""],
    ["text DEFAULT 'none'", null, null],
    ["text DEFAULT 'none'", undefined, "none"],
    ["jsonb", { a: [1, null], n: 2n ** 64n }, '{"a": [1, null], "n": 18446744073709551616}'],
    ["jsonb", ["a", new Map([["at", new URL("a:b")]])], '["a", {"at": "a:b"}]'],
    ["json", { s: "\0\ud800" }, '{"s":"\\u0000\\ud800"}'],
    ["text[]", ['a,"b\\', null, "NULL"], '{"a,\\"b\\\\",NULL,"NULL"}'],
    ["int[]", new Set([[1], [2]]), "{{1},{2}}"],
  ])("a %s column takes %o", async (type, v, text) => {
    await db.query(`CREATE TABLE t (v ${type})`);
    expect(await send(sqlSink("t"), [{ v }])).toEqual([]);
    expect(await db.query("SELECT v::text FROM t")).toEqual([{ v: text }]);
  });

  test("a Date is the same instant in any time zone", async () => {
    await db.query("CREATE TABLE t (value timestamptz)");
    const url = `${db.url()}&options=-c%20timezone%3DAsia/Kolkata`;
    await db.open(sqlSink("t"), url).send(rowsOf([new Date(1234)]));
    expect(await db.query("SELECT * FROM t")).toEqual([{ value: new Date(1234) }]);
  });

  test("what could not arrive unchanged is refused before the commit", async () => {
    const cyclic = {};
    cyclic.v = cyclic;
    const values = ["a\0b", ["\ud800"], new Date(NaN), cyclic].map((v) => ({ v }));
    const rows = rowsOf([...values, {}, { ["x".repeat(64)]: 1 }]);
    const { refused, logged } = await db.open(sqlSink("t")).commit(rows);
    expect(logged).toBeUndefined();
    expect(refused.map(({ reason }) => reason)).toEqual(
      [/"v" holds a NUL/, /surrogate/, /Date outside/, /cycle/, /no field/, /63 bytes/].map((r) =>
        expect.stringMatching(r),
      ),
    );
  });

  test("a batch may hold more values than a statement can, and keeps its order", async () => {
    const names = Array.from({ length: 85 }, (_, i) => `c${i}`);
    await db.query(`CREATE TABLE t (place serial, ${names.map((name) => `${name} int`)})`);
    // 771 rows of 85 are exactly 65,535 values.
    const rows = Array.from({ length: 800 }, (_, n) =>
      Object.fromEntries(names.map((c) => [c, n + 1])),
    );
    expect(await send(sqlSink("t"), rows)).toEqual([]);
    expect(await db.query("SELECT count(*)::int FROM t WHERE c84 = place")).toEqual([
      { count: 800 },
    ]);
  });
});

describe("names", () => {
  test("a field finds its column as written, in snake case or in lower case", async () => {
    await db.query('CREATE TABLE t ("orderId" int, order_id int, http_url_id int, paidat int)');
    await send(sqlSink("t"), [{ orderId: 1, HTTPUrlID: 2, paidAt: 3 }]);
    const [row] = await db.query("SELECT * FROM t");
    expect(row).toEqual({ orderId: 1, order_id: null, http_url_id: 2, paidat: 3 });
    const refused = await send(sqlSink("t"), [{ paidAt: 1, paidat: 2 }], { batchId: 2 });
    expect(reasons(refused)).toEqual({ 0: "two of the row's fields lead to one column" });
  });

  test("columns picks and maps fields, and every name is quoted", async () => {
    const table = '"My.Schema"."a""; DROP"';
    await db.query(
      `CREATE SCHEMA "My.Schema"; CREATE TABLE ${table} ("select" int UNIQUE, "x"" $1" int)`,
    );
    const sink = sqlSink(
      { schema: "My.Schema", table: 'a"; DROP' },
      { key: "id", columns: { id: "select", n: 'x" $1' } },
    );
    expect(await send(sink, [{ id: 1, n: 2, ignored: "\0" }])).toEqual([]);
    expect(await db.query(`SELECT * FROM ${table}`)).toEqual([{ select: 1, 'x" $1': 2 }]);
    expect(
      await db.query('SELECT pipeline, sink, shard FROM "My.Schema".onceflow_batches'),
    ).toEqual([{ pipeline: "app", sink: sink.name, shard: "hub/0" }]);
  });

  test("two sinks of one shard have a marker each", async () => {
    await db.query("CREATE TABLE t (value int)");
    await send(sqlSink("t"), [1]);
    await send(sqlSink("public.t"), [2]);
    expect(await db.query("SELECT * FROM t")).toEqual([{ value: 1 }, { value: 2 }]);
  });
});

describe("upserts", () => {
  const create = () => db.query("CREATE TABLE t (id int PRIMARY KEY, a int CHECK (a > 0), b int)");
  const held = () => db.query("SELECT * FROM t ORDER BY id");

  test("one batch ends as its rows would one by one: the later wins, unless it is refused", async () => {
    const rows = [
      ...[
        { id: 1, a: 1, b: 1 },
        { id: 1, a: 2 },
        { id: 1, a: 3, b: 3 },
        { id: 1, a: 4 },
      ],
      ...[{ id: 2, a: 1 }, { id: 2, a: 2 }, { id: 2, a: -1 }, { id: 2 }],
      ...[
        { id: 3, a: 1 },
        { id: "03", a: 2 },
        { id: null, a: 1 },
      ],
      ...[
        { id: 4, a: 1, b: 1 },
        { id: 4, a: 2, b: undefined },
      ],
    ];
    const expected = [
      { id: 1, a: 4, b: 3 },
      { id: 2, a: 2, b: null },
      { id: 3, a: 2, b: null },
      { id: 4, a: 2, b: null },
    ];
    await create();
    const sink = db.open(sqlSink("t", { key: "id" }));
    expect(reasons(await sink.send(rowsOf(rows)))).toEqual({
      6: expect.stringContaining("23514"),
      10: 'the row has no value for the key column "id"',
    });
    expect(await held()).toEqual(expected);

    await db.query("TRUNCATE t");
    for (const [i, row] of rows.entries()) await sink.send(rowsOf([row]), { batchId: i + 2 });
    expect(await held()).toEqual(expected);
  });

  test("a key belongs to one shard, until a newer generation takes it for good", async () => {
    await create();
    const sink = db.open(sqlSink("t", { key: "id" }));
    const write = (a, batch) =>
      sink.send(
        rowsOf([
          { id: 1, a },
          { id: a, a },
        ]),
        batch,
      );
    await write(5, { partition: "0" });
    expect(await write(7, { partition: "1" })).toMatchObject([
      { code: "KEY_IN_TWO_PARTITIONS", reason: expect.stringContaining("hub/0"), value: { a: 7 } },
    ]);
    expect(await held()).toMatchObject([{ a: 5 }, { a: 5 }, { a: 7 }]);

    expect(await write(8, { partition: "1", generation: 2 })).toEqual([]);
    // Shard 0's marker is still the old generation's, so only the key's owner can stop this.
    expect(await write(9, { partition: "0", batchId: 2 })).toEqual([]);
    expect((await held())[0]).toMatchObject({ id: 1, a: 8 });
  });
});

test("rows that the server refuses are set aside, and every resend reports them", async () => {
  await db.query(`CREATE TABLE parents (id int PRIMARY KEY); CREATE TABLE t (
    n int NOT NULL UNIQUE, s varchar(3), big text UNIQUE, j jsonb,
    parent int REFERENCES parents DEFERRABLE INITIALLY DEFERRED)`);
  const big = Array.from({ length: 400 }, () => crypto.randomUUID()).join();
  const bad = {
    ...{ 0: [{ n: 1.5 }, "22P02"], 7: [{ n: 1 }, "23505"], 8: [{ n: null }, "23502"] },
    ...{ 20: [{ s: "four" }, "22001"], 21: [{ j: { s: "\0" } }, "22P05"], 22: [{ big }, "54000"] },
    ...{ 30: [{ n: new Uint8Array(4) }, "22P02"], 39: [{ parent: 1 }, "23503"] },
  };
  const values = Array.from({ length: 40 }, (_, n) => ({ n, ...bad[n]?.[0] }));
  const first = db.open(sqlSink("t"));
  const committed = await first.commit(rowsOf(values));
  const refused = await first.deliver(committed);
  expect(reasons(refused)).toEqual(
    Object.fromEntries(
      Object.entries(bad).map(([n, [, code]]) => [n, expect.stringContaining(code)]),
    ),
  );
  expect(refused[0]).toMatchObject({ code: "ROW_REFUSED", value: { n: 1.5 } });

  // The resend must not depend on the server refusing the same rows again.
  await db.query("INSERT INTO parents VALUES (1)");
  expect(await db.open(sqlSink("t")).deliver(committed)).toEqual(refused);
  expect(await db.query("SELECT count(*)::int FROM t")).toEqual([{ count: 32 }]);

  const next = await first.commit(rowsOf([{ n: 100 }]), { batchId: 2 });
  for (const batch of [next, next, committed]) expect(await first.deliver(batch)).toEqual([]);
});

describe("a fault in the set-up is an outage, and the batch arrives once it is mended", () => {
  const table = "CREATE TABLE t (id int, unit_price int)";
  test.each([
    ["SELECT", {}, /no table "t". Create it/, table],
    [
      "CREATE TABLE t (id int)",
      {},
      /no column "unitPrice" or "unit_price"/,
      "ALTER TABLE t ADD unit_price int",
    ],
    [table, { key: "id" }, /unique index on \(id\)/, "ALTER TABLE t ADD UNIQUE (id)"],
    [
      `${table}; ALTER TABLE t ADD shop text NOT NULL`,
      { columns: ["id", "unitPrice"] },
      /"shop" .* needs a value/,
      "ALTER TABLE t ALTER shop SET DEFAULT ''",
    ],
    [
      `${table}; ALTER TABLE t ADD place smallserial; SELECT setval('t_place_seq', 32767)`,
      {},
      /SINK_FAILED.*maximum value/,
      "ALTER TABLE t DROP place",
    ],
  ])("$2", async (setUp, options, message, repair) => {
    await db.query(setUp);
    const sink = db.open(sqlSink("t", options));
    const committed = await sink.commit(rowsOf([{ id: 1, unitPrice: 2 }]));
    await expect(sink.deliver(committed)).rejects.toThrow(message);
    await db.query(repair);
    expect(await sink.deliver(committed)).toEqual([]);
    expect(await db.query("SELECT id, unit_price FROM t")).toEqual([{ id: 1, unit_price: 2 }]);
  });

  test("by a deployment with other options", async () => {
    await db.query(table);
    const committed = await db.open(sqlSink("typo")).commit(rowsOf([{ price: 2, extra: 3 }]));
    await db.open(sqlSink("t", { columns: { price: "unit_price" } })).deliver(committed);
    expect(await db.query("SELECT * FROM t")).toEqual([{ id: null, unit_price: 2 }]);
  });

  test("by granting rights, which need not include creating tables", async () => {
    await db.query(`${table}; ALTER TABLE t ADD UNIQUE (id); CREATE ROLE app LOGIN PASSWORD 'app';
      GRANT USAGE ON SCHEMA public TO app`);
    const sink = db.open(sqlSink("t", { key: "id" }), db.url().replace(/test:\w+/, "app:app"));
    const committed = await sink.commit(rowsOf([{ id: 1 }]));
    await expect(sink.deliver(committed)).rejects.toThrow(/permission denied.*The role needs/);
    const docs = readFileSync(new URL("../../docs/sinks.md", import.meta.url), "utf8");
    await db.query(/```sql\n(CREATE TABLE onceflow_[^]*?)```/.exec(docs)[1]);
    await db.query("GRANT SELECT, INSERT, UPDATE ON ALL TABLES IN SCHEMA public TO app");
    await sink.deliver(committed);
    expect(await db.query("SELECT id FROM t")).toEqual([{ id: 1 }]);
  });
});

test("a bad setting is named, and its secret is not shown", async () => {
  const urls = ["", "Password=hunter2", "postgres://u:hunter2@127.0.0.1:port/db"];
  for (const url of [...urls, db.url().replace(/test:\w+/, "test:hunter2")]) {
    const error = await db
      .open(sqlSink("t"), url)
      .send(rowsOf([1]))
      .catch((thrown) => thrown);
    expect(error.message).toMatch(/^INVALID_SETTING.*"SqlConnection"/);
    expect(inspect(error)).not.toContain("hunter2");
  }
});

test("without the driver, the error says how to install it", async () => {
  vi.resetModules();
  vi.doMock("pg", () => Promise.reject(new Error("Cannot find package 'pg'")));
  try {
    const fresh = await import("../../src/sinks/sql/index.js");
    await expect(send(fresh.sqlSink("t"), [1])).rejects.toThrow(
      /MISSING_DEPENDENCY.*npm install pg/,
    );
  } finally {
    vi.doUnmock("pg");
  }
});

test("mistakes are refused when the pipeline is defined", () => {
  for (const name of ["", "a.b.c", "a.", "é".repeat(32), "a\0", undefined, { schema: "s" }]) {
    expect(() => sqlSink(name)).toThrow(/give "table", "schema.table"/);
  }
  expect(() => sqlSink("t", { key: [] })).toThrow(/one or more names/);
  expect(() => sqlSink("t", { key: "id", columns: ["n"] })).toThrow(/"id" is not one of/);
  expect(() => sqlSink("t", { columns: { a: "x", b: "x" } })).toThrow(/each once/);
  expect(() => sqlSink("t", { connection: "postgres://u:p@h/d" })).toThrow(/this is not a valid/);

  const define = (build) => () =>
    pipeline("app", (p) => void build(p.eventHub("in").keyBy(String)));
  const n = { n: count() };
  expect(define((s) => s.aggregate("a", n).to(sqlSink("t")))).toThrow(/`key` to upsert by/);
  const sessions = (s) => s.window(session("1m")).aggregate("a", n, { emit: "complete" });
  expect(define((s) => sessions(s).to(sqlSink("t", { key: "key" })))).toThrow(/can disappear/);
});
