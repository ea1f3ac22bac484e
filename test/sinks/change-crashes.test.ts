import { parse } from "csv-parse/sync";
import { blobSink, consoleSink, count, eventHubSink, foreachBatch } from "onceflow";
import { isTombstone, pipeline, tableSink } from "onceflow";
import { crashPoints, testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import { valueOf } from "../../src/sinks/table/cells.js";
import { collect } from "../contracts/blob-store-contract.js";
import { directory, RARE_LEFT, resultOf, USERS, USERS_LEFT } from "./change-harness.js";
import { atEveryVisit, storeWorld } from "./crash-harness.js";

const rowsIn = async (world, table) =>
  (await collect(world.services.table(table).query())).flatMap(({ cells }) =>
    isTombstone(cells) ? [] : valueOf(cells),
  );
const linesOf = (text) => (text.match(/.+/g) ?? []).map((line) => JSON.parse(line));
const sorted = (rows) => rows.toSorted((a, b) => a.email.localeCompare(b.email));

/** What a second pipeline reads from the hub. It drops the repeats. */
async function eventsIn(world, name) {
  const hub = world.services.hub(name);
  const run = testPipeline(
    pipeline("reader", (p) => {
      p.eventHub(name)
        .map((value, { properties }) => ({
          ...{ change: properties["onceflow-change"], id: properties["onceflow-id"], value },
        }))
        .to(foreachBatch(() => undefined));
    }),
  );
  for (const partition of hub.partitions) {
    const { lastSequenceNumber } = await hub.describePartition(partition);
    if (lastSequenceNumber < 0) continue;
    const events = await hub.read({
      ...{ consumerGroup: "$Default", partition, from: { sequenceNumber: 0 } },
      ...{ throughSequenceNumber: lastSequenceNumber, maxEvents: Infinity, maxBytes: Infinity },
    });
    for (const { body, properties } of events) run.send([body], { properties });
  }
  await run.deliver();
  return run.rows();
}

test.each(crashPoints)("deletes reach every sink after a crash %s", (point) =>
  atEveryVisit(async (skip) => {
    let printed = "";
    const screen = consoleSink();
    const write = async (lines) => void (printed += lines);
    const called = [];
    const note = (rows) =>
      called.push(...rows.map((row) => ({ ...row, change: row.isDelete ? "delete" : "upsert" })));
    const sinks = [
      tableSink("Users", { rowKey: (row) => row.email }),
      ...[blobSink("lines"), blobSink("grid", { format: "csv" }), eventHubSink("out")],
      { ...screen, open: (ports, shape) => ({ ...screen.open(ports, shape), write }) },
      foreachBatch(note, { takesDeletes: true }),
    ];
    const world = storeWorld(directory(sinks, [tableSink("Rare")]), { batchSize: 1 });
    let crashed = false;
    for (const half of [USERS.slice(0, 4), USERS.slice(4)]) {
      world.send(half);
      crashed = (await world.runProcess(point, skip)) || crashed;
      await world.recover();
    }

    expect(await world.deadLetters()).toEqual([]);
    expect(await rowsIn(world, "Users")).toEqual(USERS_LEFT);
    expect(await rowsIn(world, "Rare")).toEqual(RARE_LEFT);
    const texts = async (container) =>
      (await world.blobs(container)).map(({ bytes }) => Buffer.from(bytes).toString());
    const logs = {
      jsonl: (await texts("lines")).flatMap(linesOf),
      csv: (await texts("grid"))
        .flatMap((text) => parse(text, { columns: true }))
        .map(({ onceflow_change: change, onceflow_id: id, ...value }) => ({ change, id, value })),
      hub: await eventsIn(world, "out"),
      console: linesOf(printed),
      foreachBatch: called,
    };
    for (const [name, log] of Object.entries(logs)) {
      expect(sorted(resultOf(log)), name).toEqual(USERS_LEFT);
    }
    for (const name of ["jsonl", "csv", "hub"]) {
      const deletes = logs[name].filter(({ change }) => change === "delete");
      expect(
        deletes.map(({ id }) => id),
        name,
      ).toEqual(["cy"]);
    }
    return crashed;
  }),
);

test.each([1, 1000])(
  "a running count, then a filter, leaves no row in a table at batch size %i",
  async (batchSize) => {
    const app = pipeline("rare", (p) => {
      p.eventHub("events")
        .keyBy((e) => e.id, { partitioned: true })
        .aggregate("counts", { n: count() }, { emit: "changes" })
        .filter(({ n }) => n < 3)
        .to(tableSink("Rare"));
    });
    const world = storeWorld(app, { partitions: 1, batchSize });
    world.send([...Array(5).fill({ id: "often" }), { id: "once" }]);
    await world.runProcess();
    expect(await rowsIn(world, "Rare")).toEqual([{ key: "once", n: 1 }]);
  },
);

test("the advice for one id on two partitions works", async () => {
  const run = async (steps) => {
    const app = pipeline("orders", (p) => {
      const keyed = p.eventHub("orders", { eventTime: (e) => e.at }).keyBy((e) => e.user);
      steps(keyed).to(tableSink("Orders", { rowKey: (e) => e.user }));
    });
    const world = storeWorld(app);
    world.send([USERS[6], USERS[0]]);
    await world.runProcess();
    return [await world.deadLetters(), await rowsIn(world, "Orders")];
  };
  const [letters] = await run((keyed) => keyed);
  expect(letters).toMatchObject([{ reason: expect.stringContaining("keyBy(id).latest(name)") }]);
  expect(await run((keyed) => keyed.latest("newest"))).toEqual([[], [USERS[6]]]);
});
