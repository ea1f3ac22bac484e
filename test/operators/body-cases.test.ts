import { gzipSync } from "node:zlib";
import { count, decodeTableEntity, PermanentError, pipeline, tableSink } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import { z } from "zod";
import { lettersOf, out, story } from "../support/stories.js";
import { Rig } from "./rig.js";

const untimed = { eventTime: undefined };
const reading = (source = {}) => story((events) => events, { source: { ...untimed, ...source } });
const uids = (events) => events.map((_, { uid }) => uid);

test("a byte-order mark is read; text and an empty body are dead letters", async () => {
  const run = reading();
  await run.deliver(['\uFEFF{"n":1}', '{"n":2}', "hello", ""]);
  expect(run.rows()).toEqual([{ n: 1 }, { n: 2 }]);
  expect(run.deadLetters()).toMatchObject(
    [2, 3].map((sequenceNumber) => ({ code: "UNDECODABLE", sequenceNumber })),
  );
});

test("gzip is expanded; if it is cut short or too large, its bytes are kept", async () => {
  const whole = gzipSync('{"n":1}');
  const bad = [whole.subarray(0, -10), gzipSync(JSON.stringify("x".repeat(5000)))];
  const run = reading({ maxExpandedBytes: 4096 });
  await run.deliver([whole, ...bad]);
  expect(run.rows()).toEqual([{ n: 1 }]);
  expect(lettersOf(run)).toEqual(["in UNDECODABLE", "in TOO_LARGE"]);
  expect(run.deadLetters().map(({ body }) => Buffer.from(body))).toEqual(bad);
});

test("an array, JSON Lines and an envelope give nine records with their own uids", async () => {
  const run = story(uids, { source: { envelope: "records" } });
  await run.deliver(["[{},{},{}]", "{}\n{}\n{}", '{"records":[{},{},{}]}']);
  await run.restartAndRedeliver();
  expect([run.rows().length, new Set(run.rows()).size]).toEqual([9, 9]);
});

test("a decoder's outage is retried, and only a PermanentError makes a dead letter", async () => {
  let outages = 1;
  const run = reading({
    async decode(body, { properties }) {
      if (outages-- > 0) throw new Error("the registry is down");
      if (properties.schemaId !== 7) throw new PermanentError("no such schema");
      return { bytes: [...body] };
    },
  });
  run.send([Uint8Array.of(2, 4)], { properties: { schemaId: 7 } });
  await expect(run.deliver()).rejects.toThrow(/STEP_FAILED.*the registry is down/);
  await run.deliver();
  expect([run.rows(), run.deadLetters()]).toEqual([[{ bytes: [2, 4] }], []]);
  await run.deliver([Uint8Array.of(1)], { properties: { schemaId: 8 } });
  expect(run.deadLetters()).toMatchObject([{ reason: "no such schema" }]);
});

test("ids past 2^53 stay two exact keys through a shuffle, a restart and a table", async () => {
  const rig = new Rig((events) =>
    events
      .keyBy((e) => e.id)
      .aggregate("ids", { n: count() })
      .to(tableSink("Ids")),
  );
  for (const ids of [["9007199254740992", "9007199254740993"], ["9007199254740993"]]) {
    for (const id of ids) rig.hub().append("0", { body: Buffer.from(`{"id":${id}}`) });
    await rig.deliver();
    rig.restart();
  }
  const rows = [];
  for await (const { cells, ...keys } of rig.services.table("Ids").query()) {
    rows.push(decodeTableEntity({ ...keys, ...cells }).value);
  }
  expect(rows).toEqual([
    { key: 9007199254740992n, n: 1 },
    { key: 9007199254740993n, n: 2 },
  ]);
});

test("IoT Hub's repeats are dropped by device and message number", async () => {
  const DEVICE = "iothub-connection-device-id";
  const run = story(
    (events) =>
      events
        .keyBy((e, { systemProperties }) => [systemProperties[DEVICE], e.number])
        .dedupe("once", { within: "1h" })
        .map((_, { systemProperties }) => systemProperties[DEVICE]),
    { partitions: 2 },
  );
  for (const device of ["d1", "d1", "d2"]) {
    await run.deliver([{ number: 239 }], { systemProperties: { [DEVICE]: device } });
  }
  expect(run.rows()).toEqual(["d1", "d2"]);
});

test("Kafka headers are readable, whether the trigger or a fetch brought the event", async () => {
  const run = story((events) => events.map((_, { properties }) => properties.trace), {
    source: { kafkaHeaders: true },
  });
  const properties = { trace: Buffer.from("héllo") };
  await run.deliver([{}], { properties });
  run.send([{}], { properties });
  await run.advance("30s");
  expect(run.rows()).toEqual(["héllo", "héllo"]);
});

test("odd keys are ordinary, and a missing one is a dead letter", async () => {
  const keys = ["", 7, "7", "toString", "__proto__", "~n7", null, false, [7, "7"]];
  const run = story((events) => events.keyBy((e) => e.k).aggregate("keys", { n: count() }));
  await run.deliver(keys.map((k) => ({ k })));
  run.restart();
  await run.deliver([...keys.map((k) => ({ k })), {}]);
  expect(run.rows()).toEqual(keys.map((key) => ({ key, n: 2 })));
  expect(lettersOf(run)).toEqual(["keyBy#1 BAD_KEY"]);
});

test("a schema's output goes on, and its issues name the field", async () => {
  const run = reading({ schema: z.object({ n: z.coerce.number(), unit: z.string() }) });
  await run.deliver([[{ n: "1", unit: "m" }, { n: 2 }]]);
  expect(run.rows()).toEqual([{ n: 1, unit: "m" }]);
  expect(run.deadLetters()).toMatchObject([
    { code: "SCHEMA_MISMATCH", reason: expect.stringMatching(/^unit: /), value: { n: 2 } },
  ]);
});

test("an asynchronous schema is awaited, in order", async () => {
  const run = reading({ schema: z.number().refine(async (n) => n > 0, "not positive") });
  await run.deliver([1, -1, 2]);
  expect(run.rows()).toEqual([1, 2]);
  expect(run.deadLetters()).toMatchObject([{ code: "SCHEMA_MISMATCH", reason: "not positive" }]);
});

test("a zod transform that throws makes a dead letter, not an endless outage", async () => {
  const run = reading({ schema: z.object({ id: z.string().transform((id) => BigInt(id)) }) });
  await run.deliver([{ id: "x" }, { id: "1" }]);
  expect(run.rows()).toEqual([{ id: 1n }]);
  expect(lettersOf(run)).toEqual(["in CALLBACK_THREW"]);
});

test("an asynchronous schema that fails is an outage", async () => {
  let outages = 1;
  const validate = async (value) => {
    if (outages-- > 0) throw new Error("down");
    return { value };
  };
  const schema = { "~standard": { version: 1, vendor: "test", validate } };
  const run = testPipeline(pipeline("app", (p) => p.eventHub("in", { schema }).to(out())));
  await expect(run.deliver([1])).rejects.toThrow(/STEP_FAILED/);
  await run.deliver();
  expect([run.rows(), run.deadLetters()]).toEqual([[1], []]);
});
