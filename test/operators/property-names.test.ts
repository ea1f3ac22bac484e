import { foreachBatch, pipeline } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import { redrive } from "../../src/engine/repair/redrive.js";
import { run, toolOn, World } from "../cli/operate/world.js";

const SENT = {
  properties: { MessageType: "order", İl: "Ankara", Nested: [{ Inner: 1 }] },
  systemProperties: { Route: "a", "x-opt-kafka-key": Buffer.from('{"id":7}') },
};
const FOUND = ["order", "order", "Ankara", 1, 1, "a", "a", '{"id":7}', "eyJpZCI6N30="];

const read = ({ properties, systemProperties, kafkaKey }) => [
  ...[properties.MessageType, properties.messageType, properties.İl],
  ...[properties.Nested[0].Inner, properties.nested[0].inner],
  ...[systemProperties.Route, systemProperties.route],
  ...[kafkaKey, systemProperties["x-opt-kafka-key"]],
];

/** Each row holds what was found in the decoder, before the shuffle and after it. */
function app({ options = {}, refusesAt = undefined, write = (rows) => rows } = {}) {
  const readAt = (place) => (event, metadata) => {
    if (place === refusesAt) throw new Error("refused");
    return { ...event, [place]: read(metadata) };
  };
  const build = (p) =>
    p
      .eventHub("in", { decode: (_, origin) => readAt("decode")({}, origin) })
      .map(readAt("before"))
      .keyBy(() => "a")
      .process("after", { onEvent: (event, context) => [readAt("after")(event, context)] })
      .to(foreachBatch(write));
  return pipeline("app", build, options);
}
const ROW = { decode: FOUND, before: FOUND, after: FOUND };

test("a property is found under both names, when delivered and when fetched from a gap", async () => {
  const kit = testPipeline(app());
  await kit.deliver([1], SENT);
  kit.send([2], SENT);
  kit.skipWaiting();
  await kit.deliver([3], SENT);
  expect(kit.rows()).toEqual([ROW, ROW, ROW]);
});

test("and when the event has waited in the log through a restart", async () => {
  const kit = testPipeline(app({ options: { triggerInterval: "1h" } }), { now: new Date(1000) });
  await kit.deliver([1], SENT);
  await kit.deliver([2, 3], SENT);
  expect(kit.rows().length).toBeLessThan(3);
  kit.expire();
  kit.restart();
  await kit.advance("3h");
  expect(kit.rows()).toEqual([ROW, ROW, ROW]);
});

test.each(["decode", "before", "after"])("and in a redrive of what %s refused", async (at) => {
  const rows = [];
  const write = (batch) => rows.push(...batch.map(({ value }) => value));
  const world = new World({ partitions: 1 });
  world.hub.append("0", { body: Buffer.from("1"), ...SENT });
  await run(world, app({ refusesAt: at, write }));
  expect(rows).toEqual([]);
  await redrive(toolOn(world, app({ write })), {}, expect.unreachable);
  await run(world, app({ write }));
  expect(rows).toEqual([ROW]);
});

async function metadataOf(sent) {
  let found;
  const build = (p) =>
    p
      .eventHub("in")
      .map((_, metadata) => (found = metadata))
      .to(foreachBatch(() => {}));
  await testPipeline(pipeline("app", build)).deliver([1], sent);
  return found;
}

test("a released program lists, copies and stores the same names as before", async () => {
  const { properties } = await metadataOf({ properties: { MessageType: "order", ß: 1 } });
  expect(Object.keys(properties)).toEqual(["messageType", "ß"]);
  expect(structuredClone(properties)).toStrictEqual({ messageType: "order", ß: 1 });
  expect(["MessageType", "messagetype", "SS"].map((name) => name in properties)).toEqual([
    true,
    false,
    false,
  ]);
});

test.each([
  [Buffer.from("héllo"), "héllo"],
  [Buffer.from([0, 0, 0, 7]), "AAAABw=="],
  [Buffer.alloc(0), ""],
  ["sent as text", "sent as text"],
  [null, undefined],
])("the Kafka key %j reads as %j", async (key, text) => {
  const metadata = await metadataOf({ systemProperties: { "x-opt-kafka-key": key } });
  expect(metadata.kafkaKey).toBe(text);
});
