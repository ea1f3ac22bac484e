import { gunzipSync } from "node:zlib";
import { parse } from "csv-parse/sync";
import { parquetReadObjects } from "hyparquet";
import { blobSink, count, pipeline, sum, tableSink } from "onceflow";
import { crashPoints } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { valueOf } from "../../src/sinks/table/cells.js";
import { collect } from "../contracts/blob-store-contract.js";
import { atEveryVisit, storeWorld } from "./crash-harness.js";

const events = Array.from({ length: 10 }, (_, n) => ({ n, account: "abc"[n % 3] }));
const totals = [
  { key: "a", events: 4, total: 18 },
  { key: "b", events: 3, total: 12 },
  { key: "c", events: 3, total: 15 },
];
const byKey = (a, b) => a.key.localeCompare(b.key);
const numbersOf = (rows) => rows.map(({ n }) => Number(n)).sort((a, b) => a - b);

const linesOf = (bytes) =>
  Buffer.from(bytes)
    .toString()
    .trim()
    .split("\n")
    .map((l) => JSON.parse(l));
const formats = {
  jsonl: [{}, linesOf],
  gzip: [{ gzip: true }, (bytes) => linesOf(gunzipSync(bytes))],
  csv: [{ format: "csv" }, (bytes) => parse(Buffer.from(bytes), { columns: true })],
  parquet: [
    { format: "parquet" },
    (bytes) => parquetReadObjects({ file: new Uint8Array(bytes).buffer }),
  ],
};

/** The random token would tell a batch that was evaluated twice from one that was resent. */
const ledger = (eventSinks, totalSinks, emit) =>
  pipeline("ledger", (p) => {
    const stamped = p.eventHub("entries").map((e) => ({ ...e, token: crypto.randomUUID() }));
    for (const sink of eventSinks) stamped.to(sink);
    const result = stamped
      .keyBy((e) => e.account)
      .aggregate("totals", { events: count(), total: sum((e) => e.n) }, { emit });
    for (const sink of totalSinks) result.to(sink);
  });

describe.each(crashPoints)("a crash %s", (point) => {
  const crashing = (app, check) =>
    atEveryVisit(async (skip) => {
      const world = storeWorld(app);
      world.send(events);
      const crashed = await world.runProcess(point, skip);
      await world.recover();
      await check(world);
      expect(await world.deadLetters()).toEqual([]);
      return crashed;
    });

  test("leaves each event once in a table, and the right totals", () =>
    crashing(ledger([tableSink("Entries")], [tableSink("Totals")], "update"), async (world) => {
      const rows = async (table) =>
        (await collect(world.services.table(table).query())).map(({ cells }) => valueOf(cells));
      expect(numbersOf(await rows("Entries"))).toEqual(numbersOf(events));
      expect(await rows("Totals")).toEqual(totals);
    }));

  test("leaves each event once in blobs of every format, and the right complete result", () => {
    const sinks = (suffix) =>
      Object.entries(formats).map(([name, [options]]) => blobSink(name + suffix, options));
    return crashing(ledger(sinks(""), sinks("-totals"), "complete"), async (world) => {
      const tokens = new Set();
      for (const [name, [, read]] of Object.entries(formats)) {
        const rows = async (container) =>
          (
            await Promise.all((await world.blobs(container)).map(({ bytes }) => read(bytes)))
          ).flat();
        const entries = await rows(name);
        expect(numbersOf(entries), name).toEqual(numbersOf(events));
        for (const { token } of entries) tokens.add(token);
        const result = (await rows(`${name}-totals`)).sort(byKey);
        expect(result.map((r) => ({ key: r.key, events: +r.events, total: +r.total }))).toEqual(
          totals,
        );
      }
      expect(tokens.size).toBe(events.length);
    });
  });
});

test.each(["after-commit", "after-sink-write"])(
  "a batch that spans midnight, resent a day after a crash %s, is in two folders by event hour",
  async (point) => {
    const app = pipeline("night", (p) => {
      p.eventHub("entries", { eventTime: (e) => e.at }).to(
        blobSink("archive", { partitionBy: "hour" }),
      );
    });
    const world = storeWorld(app, { partitions: 1 });
    const night = [{ at: "2026-01-30T23:59:59.999Z" }, { at: "2026-01-31T00:00:00Z" }];
    world.send(night);
    expect(await world.runProcess(point)).toBe(true);
    const before = await world.blobs("archive");
    world.clock.advance(86_400_000);
    await world.recover();

    const after = await world.blobs("archive");
    expect(after.map(({ name, bytes }) => [name.replace(/[^/]*$/, ""), linesOf(bytes)])).toEqual([
      ["night/blob.archive/2026-01-30/23/", [night[0]]],
      ["night/blob.archive/2026-01-31/00/", [night[1]]],
    ]);
    // The ETags show that the resend did not even rewrite a file.
    expect(before).toEqual(point === "after-commit" ? [] : after);
  },
);
