import { count, pipeline, sqlSink, sum } from "onceflow";
import { crashPoints, sinkContract } from "onceflow/testing";
import { describe, expect, test, vi } from "vitest";
import { atEveryVisit, storeWorld } from "../sinks/crash-harness.js";
import { rowsOf } from "../sinks/storage-harness.js";
import { usePostgres } from "./harness.js";

const db = usePostgres();
const PATIENCE = { timeout: 60_000, interval: 20 };

describe.each([
  ["append", "", {}],
  ["update", "PRIMARY KEY", { key: "id" }],
  ["changes", "PRIMARY KEY", { key: "id" }],
])("the contract, with %s streams", (emit, constraint, options) => {
  const settings = {};
  const sink = async () => {
    settings.SqlConnection = db.url();
    await db.query(`CREATE TABLE t (id int ${constraint}, version int)`);
    return sqlSink("t", options);
  };
  const row = (id, version) => ({ id, version });
  const readBack = () => db.query("SELECT * FROM t");
  for (const { name, run } of sinkContract({ sink, row, readBack, emit, settings }))
    test(name, run);
});

describe("writers that meet", () => {
  const values = [{ n: 1 }, { n: -1 }, { n: 2 }];
  const refusal = [{ uid: "hub/0/1", code: "ROW_REFUSED" }];
  const held = async () => (await db.query("SELECT n FROM t ORDER BY n")).map(({ n }) => n);
  const someoneWaits = () =>
    vi.waitUntil(
      async () => (await db.query("SELECT FROM pg_locks WHERE NOT granted")).length,
      PATIENCE,
    );

  /** An earlier batch makes the sink's own tables, so that writers meet at the marker. */
  async function start(options = {}) {
    await db.query("CREATE TABLE t (n int CHECK (n >= 0), note text)");
    const rival = db.open(sqlSink("t", options));
    await rival.send(rowsOf([{ n: 0 }]));
    return rival;
  }

  test("the signal ends a statement that is running, and frees the shard for the retry", async () => {
    const writer = await start({ timeout: "10m" });
    await db.query(`
      CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_sleep(600); RETURN NEW; END';
      CREATE TRIGGER dawdle BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION dawdle()`);
    const sleepers = async () =>
      (await db.query("SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'")).length;
    const committed = await writer.commit(rowsOf(values), { batchId: 2 });
    const abandon = new AbortController();
    const writing = writer.deliver(committed, abandon.signal);
    await vi.waitUntil(sleepers, PATIENCE);

    abandon.abort(new Error("out of time"));
    await expect(writing).rejects.toThrow("out of time");
    await vi.waitUntil(async () => (await sleepers()) === 0, PATIENCE);
    await db.query("DROP TRIGGER dawdle ON t");
    await expect(writer.deliver(committed, abandon.signal)).rejects.toThrow("out of time");
    expect(await held()).toEqual([0]);
    expect(await writer.deliver(committed)).toMatchObject(refusal);
    expect(await held()).toEqual([0, 1, 2]);
  });

  test("a commit whose reply was lost is not repeated, and its refusals are not lost", async () => {
    await start();
    const relay = await db.relay("COMMIT\0", "lose-reply");
    const sink = db.open(sqlSink("t"), relay.url);
    const committed = await sink.commit(rowsOf(values), { batchId: 2 });
    await expect(sink.deliver(committed)).rejects.toThrow(/SINK_FAILED/);
    expect(await held()).toEqual([0, 1, 2]);
    expect(await sink.deliver(committed)).toMatchObject(refusal);
    expect(await held()).toEqual([0, 1, 2]);
  });

  test("a rival waits for an open transaction, and then writes nothing", async () => {
    const rival = await start();
    const relay = await db.relay("COMMIT\0", "pause");
    const committed = await rival.commit(rowsOf(values), { batchId: 2 });
    const first = db.open(sqlSink("t"), relay.url).deliver(committed);
    await relay.reached;
    const second = rival.deliver(committed);
    await someoneWaits();
    expect(await held()).toEqual([0]);
    relay.resume();
    expect(await Promise.all([first, second])).toMatchObject([refusal, refusal]);
    expect(await held()).toEqual([0, 1, 2]);
  });

  async function stallWriter(trigger, fault) {
    const rival = await start();
    const relay = await db.relay(trigger, fault);
    const committed = await rival.commit(rowsOf([{ n: 1, note: "stalls here" }]), { batchId: 2 });
    const stalling = db.open(sqlSink("t", { timeout: "200ms" }), relay.url);
    // On a busy machine so short a timeout can end an attempt before it gets that far.
    let attempt;
    do attempt = stalling.deliver(committed).catch((error) => error);
    while (await Promise.race([attempt.then(() => true), relay.reached]));
    return { rival, relay, committed, attempt };
  }

  async function expectOvertaken({ rival, relay, committed, attempt }) {
    await rival.deliver(committed);
    await rival.send(rowsOf([{ n: 2 }]), { batchId: 3 });
    relay.resume();
    expect((await attempt).code).toBe("SINK_FAILED");
    expect(await held()).toEqual([0, 1, 2]);
  }

  test("a writer that stalls before its commit loses its lock, and cannot commit", async () => {
    await expectOvertaken(await stallWriter("COMMIT\0", "pause"));
  });

  test("so does one that stalls inside a statement: before version 17, when it hangs up", async () => {
    const stalled = await stallWriter("stalls here", "pause-inside");
    const [{ server_version_num: version }] = await db.query("SHOW server_version_num");
    if (Number(version) < 170_000) {
      const waiting = stalled.rival.deliver(stalled.committed);
      await someoneWaits();
      expect(await held()).toEqual([0]);
      stalled.relay.hangUp();
      await waiting;
    }
    await expectOvertaken(stalled);
  });

  test("first writers all succeed, though each finds the sink's own tables missing", async () => {
    await db.query("CREATE TABLE t (n int PRIMARY KEY)");
    const write = (n) =>
      db.open(sqlSink("t", { key: "n" })).send(rowsOf([{ n }]), { partition: `${n}` });
    await Promise.all([0, 1, 2, 3, 4, 5].map(write));
    expect(await held()).toEqual([0, 1, 2, 3, 4, 5]);
  });

  test.each([
    ["another shard is refused", 1, { code: "KEY_IN_TWO_PARTITIONS" }, 1],
    ["a newer generation wins", 2, undefined, 2],
  ])("while a key's first write is open, %s", async (_, generation, refused, n) => {
    await db.query("CREATE TABLE t (id text PRIMARY KEY, n int)");
    const sink = sqlSink("t", { key: "id" });
    await db.open(sink).send(rowsOf([{ id: "other", n: 0 }]));
    const relay = await db.relay('INSERT INTO "public"."t"', "pause");
    const first = db.open(sink, relay.url).send(rowsOf([{ id: "a", n: 1 }]), { batchId: 2 });
    await relay.reached;
    const second = db.open(sink).send(rowsOf([{ id: "a", n: 2 }]), { partition: "1", generation });
    await someoneWaits();
    relay.resume();
    expect(await Promise.all([first, second])).toMatchObject([[], refused ? [refused] : []]);
    expect(await held()).toEqual([0, n]);
  });

  test("a pooled connection that the server ends is replaced", async () => {
    const sink = await start();
    await db.query(`SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity
      WHERE application_name = 'onceflow'`);
    const committed = await sink.commit(rowsOf([{ n: 1 }]), { batchId: 2 });
    await sink.deliver(committed).catch(() => sink.deliver(committed));
    expect(await held()).toEqual([0, 1]);
  });
});

test.each(crashPoints)("through the engine, a crash %s loses and repeats nothing", (point) => {
  const ledger = pipeline("ledger", (p) => {
    p.eventHub("entries")
      .to(sqlSink("entries"))
      .keyBy((e) => e.account)
      .aggregate("totals", { events: count(), total: sum((e) => e.n) })
      .to(sqlSink("totals", { key: "key" }));
  });
  return atEveryVisit(async (skip) => {
    await db.empty();
    await db.query(`CREATE TABLE entries (n int CHECK (n <> 3), account text);
      CREATE TABLE totals (key text PRIMARY KEY, events int, total int)`);
    const world = storeWorld(ledger, { partitions: 1, settings: { SqlConnection: db.url() } });
    world.send([1, 2, 3, 4, 5].map((n) => ({ n, account: "ab"[n % 2] })));
    const crashed = await world.runProcess(point, skip);
    await world.recover();

    const entries = await db.query("SELECT n FROM entries ORDER BY n");
    expect(entries.map(({ n }) => n)).toEqual([1, 2, 4, 5]);
    expect(await db.query("SELECT * FROM totals ORDER BY key")).toEqual([
      { key: "a", events: 2, total: 6 },
      { key: "b", events: 3, total: 9 },
    ]);
    expect(await world.deadLetters()).toMatchObject([
      { code: "ROW_REFUSED", step: "sql:entries", value: { n: 3, account: "b" } },
    ]);
    return crashed;
  });
});
