import { parquetReadObjects } from "hyparquet";
import { blobSink, consoleSink, eventHubSink, foreachBatch, pipeline } from "onceflow";
import { expect, test } from "vitest";
import { ManualClock } from "../../src/testing/manual-clock.js";
import { MemoryServices } from "../../src/testing/memory-services.js";
import { unpack } from "../../src/values/pack.js";
import { CHANGES, deletion, upsert } from "./change-harness.js";
import { openSink, T0 } from "./storage-harness.js";

/** Its fields pose as ours. */
const poser = { change: "delete", onceflow_change: "delete", ONCEFLOW_ID_: 1 };
const rows = [deletion(7, { change: "x" }), upsert("a/b", poser)];

const preparedBy = async (sink, given = rows) =>
  unpack((await openSink(sink, undefined, CHANGES).commit(given)).logged);
const fileOf = async (options) => (await preparedBy(blobSink("out", options))).files[0][1];

test("JSON Lines and the console wrap each row", async () => {
  const text =
    '{"change":"delete","id":"~n7","value":{"change":"x"}}\n' +
    `{"change":"upsert","id":"a^2Fb","value":${JSON.stringify(poser)}}\n`;
  expect((await fileOf({})).toString()).toBe(text);
  expect(await preparedBy(consoleSink())).toBe(text);
});

test("an id names the window and the branch", async () => {
  const identity = { key: "a", windowStartMs: 0, windowEndMs: 1000, branch: ".1" };
  expect(JSON.parse(await preparedBy(consoleSink(), [{ ...upsert("a", 1), identity }])).id).toBe(
    "1970-01-01T00:00:00.000Z|1970-01-01T00:00:01.000Z|a^b.1",
  );
});

test("CSV and Parquet add two columns, and rename fields that would clash", async () => {
  expect((await fileOf({ format: "csv" })).toString()).toBe(
    "onceflow_change,onceflow_id,change,onceflow_change_,ONCEFLOW_ID__\r\n" +
      "delete,~n7,x,,\r\nupsert,a^2Fb,delete,delete,1\r\n",
  );
  const bytes = await fileOf({ format: "parquet", columns: { onceflow_change: "string" } });
  expect(await parquetReadObjects({ file: new Uint8Array(bytes).buffer })).toEqual([
    { onceflow_change: "delete", onceflow_id: "~n7", onceflow_change_: null },
    { onceflow_change: "upsert", onceflow_id: "a^2Fb", onceflow_change_: "delete" },
  ]);
});

test("a batch of changes is one file, in the folder of the batch's time", async () => {
  const spread = rows.map((row, day) => ({ ...row, timeMs: day * 86_400_000 }));
  const { files } = await preparedBy(blobSink("out"), spread);
  expect(files.map(([path]) => path)).toEqual([expect.stringContaining("/2026-01-31/")]);
});

test("a hub hears of a changed key as a delete under the old one, before any upsert", async () => {
  const services = new MemoryServices({ clock: new ManualClock(T0), partitions: () => 1 });
  const sink = eventHubSink("out", {
    partitionKey: (row) => row.city,
    properties: () => ({ "Onceflow-Change": "delete", change: "mine" }),
  });
  const [oslo, rome] = [{ city: "Oslo" }, { city: "Rome" }];
  const { sends } = await preparedBy({ ...sink, open: (_, shape) => sink.open(services, shape) }, [
    upsert("a", oslo, oslo),
    upsert("b", rome, oslo),
  ]);
  const event = (change, id, value, index) => [
    value,
    {
      ...{ change: "mine", "onceflow-change": change, "onceflow-id": id },
      ...{ "onceflow-sender": expect.any(String), "onceflow-place": `1/${index}` },
    },
  ];
  expect(sends[0][1].map(({ body, properties }) => [JSON.parse(body), properties])).toEqual([
    event("delete", "b", oslo, 0),
    event("upsert", "a", oslo, 1),
    event("upsert", "b", rome, 2),
  ]);
});

test("foreachBatch gets deletes only if it asks, even from the log of earlier code", async () => {
  const calls = [];
  const note = (given) => void calls.push(given);
  const define = () =>
    pipeline("app", (p) => void p.eventHub("in").keyBy(String).latest("t").to(foreachBatch(note)));
  expect(define).toThrow("takesDeletes");
  expect(() => foreachBatch(note, { takesDeletes: "yes" })).toThrow("true or false");

  const sink = openSink(foreachBatch(note, { takesDeletes: true }), undefined, CHANGES);
  const committed = await sink.commit([deletion("a", 1), upsert("b", 3, 2)]);
  await expect(openSink(foreachBatch(note)).deliver(committed)).rejects.toThrow("takesDeletes");
  await sink.deliver(committed);
  const eventTime = new Date(T0);
  const previous = { value: 2, eventTime };
  expect(calls).toStrictEqual([
    [
      { uid: "hub/0/a", value: 1, eventTime, id: "a", isDelete: true },
      { uid: "hub/0/b", value: 3, eventTime, id: "b", isDelete: false, previous },
    ],
  ]);
});
