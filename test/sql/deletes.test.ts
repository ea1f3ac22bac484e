import { readFileSync } from "node:fs";
import { sqlSink } from "onceflow";
import { crashPoints } from "onceflow/testing";
import { expect, test } from "vitest";
import { CHANGES, checkHandovers, deletion, upsert } from "../sinks/change-harness.js";
import { directory, RARE_LEFT, USERS, USERS_LEFT } from "../sinks/change-harness.js";
import { atEveryVisit, storeWorld } from "../sinks/crash-harness.js";
import { usePostgres } from "./harness.js";

const db = usePostgres();
const open = (options = { key: "id" }, url?) => db.open(sqlSink("t", options), url, CHANGES);
const held = () => db.query("SELECT * FROM t ORDER BY 1");
const create = () => db.query("CREATE TABLE t (id int PRIMARY KEY, name text, version int)");
const row = (id, version = 1) => ({ id, name: "n", version });

test("keys pass between results and shards in any order", () => {
  const writers = [open(), open()];
  return checkHandovers(async () => {
    await db.empty();
    await create();
    return { writers, read: held };
  }, 12);
});

test("a stream of changes needs a key", () => {
  expect(sqlSink("t").check(CHANGES)).toMatch("no key to find them by");
  expect(sqlSink("t", { key: "id" }).check({ ...CHANGES, rowsCanVanish: true })).toBeUndefined();
});

test("deletes commit with the batch's other rows, or not at all", async () => {
  await create();
  const sink = open();
  await sink.send([upsert("a", row(1))]);
  const committed = await sink.commit([deletion("a", row(1)), upsert("b", row(2))], { batchId: 2 });
  const relay = await db.relay("COMMIT\0", "pause");
  const paused = open(undefined, relay.url).deliver(committed);
  await relay.reached;
  expect(await held()).toEqual([row(1)]);
  relay.hangUp();
  await expect(paused).rejects.toThrow();
  relay.resume();
  await sink.deliver(committed);
  expect(await held()).toEqual([row(2)]);
});

test("a deleted row leaves none of its data behind", async () => {
  await create();
  await open().send([upsert("a", row(1))]);
  expect(await db.query("SELECT FROM onceflow_holders")).toHaveLength(1);
  await open().send([deletion("a", row(1))], { batchId: 2 });
  expect(await db.query("SELECT FROM onceflow_holders")).toEqual([]);
});

test.each([
  ["numeric(5,2)", 1.005, 2],
  ["timestamptz(0)", new Date("2026-01-31T06:00:00.700Z"), new Date(0)],
  ["date", new Date("2026-01-31T06:00:00Z"), new Date(0)],
  ["bytea", Uint8Array.of(1), Uint8Array.of(2)],
  ["text[]", ["a", 'b"'], ["a"]],
  ["jsonb", { a: 1 }, { a: 2 }],
  ["char(30)", "'); DROP TABLE t; --", "b"],
])("a row is found by a key with a %s column", async (type, gone, kept) => {
  await db.query(`CREATE TABLE t (n int, "a b" ${type}, part int, PRIMARY KEY ("a b", part))`);
  const sink = open({ key: ["k", "part"], columns: { n: "n", k: "a b", part: "part" } });
  const rows = [gone, kept].map((k, n) => ({ n, k, part: 1 }));
  expect(await sink.send(rows.map((value) => upsert(value.n, value)))).toEqual([]);
  expect(await sink.send([deletion(0, rows[0])], { batchId: 2 })).toEqual([]);
  expect(await db.query("SELECT n FROM t")).toEqual([{ n: 1 }]);
});

test("a key that is too long for its column deletes no other row", async () => {
  await db.query("CREATE TABLE t (id varchar(3) PRIMARY KEY)");
  const sink = open();
  await sink.send([upsert("a", { id: "abc" }), upsert("b", { id: "abcd" })]);
  await sink.send([deletion("b", { id: "abcd" })], { batchId: 2 });
  expect(await held()).toEqual([{ id: "abc" }]);
});

test("a delete that a foreign key forbids is a dead letter, and thousands of others go on", async () => {
  await create();
  const sink = open({ key: ["id", "version"] });
  await db.query("CREATE UNIQUE INDEX ON t (id, version)");
  const all = (change) => Array.from({ length: 2500 }, (_, id) => change(id, row(id)));
  await sink.send(all(upsert));
  await db.query("CREATE TABLE child (id int REFERENCES t); INSERT INTO child VALUES (7)");
  const committed = await sink.commit(all(deletion), { batchId: 2 });
  const letter = { uid: "hub/0/7", reason: expect.stringContaining("was not deleted") };
  expect(await sink.deliver(committed)).toMatchObject([letter]);
  expect(await sink.deliver(committed)).toMatchObject([letter]);
  expect(await held()).toEqual([row(7)]);
});

test("a refused row still leaves its old key, and can still be deleted", async () => {
  await create();
  const sink = open();
  const bad = (id) => ({ ...row(id), name: "\0" });
  await sink.send([1, 2, 3].map((id) => upsert(id, row(id))));
  const updates = [
    upsert(1, bad(1), row(1)),
    upsert(2, bad(9), row(2)),
    upsert(3, row(null), row(3)),
  ];
  expect(await sink.send(updates, { batchId: 2 })).toHaveLength(3);
  expect(await held()).toEqual([row(1)]);
  expect(await sink.send([deletion(1, bad(1))], { batchId: 3 })).toEqual([]);
  expect(await held()).toEqual([]);
});

test("one result on two shards is a dead letter, and its delete removes nothing", async () => {
  await create();
  await open().send([upsert("a", row(1))]);
  expect(await open().send([upsert("a", row(1, 2))], { partition: "1" })).toMatchObject([
    { code: "KEY_IN_TWO_PARTITIONS", reason: expect.stringContaining("latest(name)") },
  ]);
  await open().send([deletion("a", row(1, 2))], { partition: "1", batchId: 2 });
  expect(await held()).toEqual([row(1)]);
});

test("rows of an update stream can be deleted once it emits changes", async () => {
  await create();
  await db.open(sqlSink("t", { key: "id" })).send([upsert("a", row(1)), upsert("b", row(2))]);
  await open().send([deletion("a", row(1))], { batchId: 2 });
  expect(await held()).toEqual([row(2)]);
});

test.each(crashPoints)("deletes arrive after a crash %s", (point) =>
  atEveryVisit(async (skip) => {
    await db.empty();
    await db.query(`CREATE TABLE t (email text PRIMARY KEY, "user" text);
      CREATE TABLE rare (key text PRIMARY KEY, n int)`);
    const app = directory([sqlSink("t", { key: "email" })], [sqlSink("rare", { key: "key" })]);
    const world = storeWorld(app, { batchSize: 1, settings: { SqlConnection: db.url() } });
    let crashed = false;
    for (const half of [USERS.slice(0, 4), USERS.slice(4)]) {
      world.send(half);
      crashed = (await world.runProcess(point, skip)) || crashed;
      await world.recover();
    }
    expect(await world.deadLetters()).toEqual([]);
    expect(await held()).toEqual(USERS_LEFT);
    expect(await db.query("SELECT * FROM rare ORDER BY key")).toEqual(RARE_LEFT);
    return crashed;
  }),
);

test("the manual's tables and rights are enough", async () => {
  await create();
  const docs = readFileSync(new URL("../../docs/sinks.md", import.meta.url), "utf8");
  await db.query(/```sql\n(CREATE TABLE onceflow_[^]*?)```/.exec(docs)[1]);
  await db.query(`CREATE ROLE app LOGIN PASSWORD 'app'; GRANT USAGE ON SCHEMA public TO app;
    GRANT SELECT, INSERT, UPDATE ON ALL TABLES IN SCHEMA public TO app`);
  const sink = open(undefined, db.url().replace(/test:\w+/, "app:app"));
  await sink.send([upsert("a", row(1))]);
  const committed = await sink.commit([deletion("a", row(1))], { batchId: 2 });
  await expect(sink.deliver(committed)).rejects.toThrow("also needs DELETE");
  await db.query("GRANT DELETE ON t, onceflow_holders TO app");
  await sink.deliver(committed);
  expect(await held()).toEqual([]);
});
