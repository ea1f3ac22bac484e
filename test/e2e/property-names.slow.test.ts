import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { createProducer } from "../../src/azure/hub-connection.js";
import { startLocalStack } from "../../src/local/stack.js";
import { launch } from "../local/host/harness.js";
import { appWith, eventually } from "../support/apps.js";
import { onceflow } from "../support/cli.js";
import { readTable } from "../support/tables.js";

let stack;
beforeAll(async () => void (stack = await startLocalStack([], { partitions: 1 })));
afterAll(() => stack.close());

/** The SDK gives a long and a uuid as 8 and 16 bytes too, so keys of those sizes are at risk. */
const KEYS = ['{"id":7}', '{"id":123456789}', "k"];

/** The pipeline, its hub and its table all have this name. */
function scenario(name, eventHubs = {}) {
  const consumerGroups = ["onceflow"];
  stack.provide([name, `${name}-shuffle-1`].map((hub) => ({ name: hub, consumerGroups })));
  const producer = createProducer({ connectionString: stack.hubConnectionString }, name);
  onTestFinished(() => producer.close());
  const directory = appWith({
    "host.json": { extensions: { eventHubs } },
    "app.js": `
      import { registerPipeline } from "onceflow/azure";
      import pipeline from "./p.js";
      registerPipeline(pipeline);`,
    "p.js": `
      import { pipeline, tableSink } from "onceflow";
      const read = ({ properties: p, kafkaKey }) => [p.MessageType, p.messageType, kafkaKey].join();
      export default pipeline("${name}", (p) => {
        p.eventHub("${name}")
          .map((_, metadata) => read(metadata))
          .keyBy(() => "a")
          .process("p", { onEvent: (before, context) => [{ before, after: read(context) }] })
          .to(tableSink("${name}"));
      }, { tickInterval: "1s" });`,
  });
  const message = (key) => ({
    body: Buffer.from("{}"),
    bodyType: "data",
    applicationProperties: { MessageType: "order" },
    messageAnnotations: { "x-opt-kafka-key": Buffer.from(key) },
  });
  return {
    directory,
    send: () => producer.sendBatch(KEYS.map(message)),
    arrived: (sends) =>
      eventually(async () => {
        const rows = await readTable(stack.storageConnectionString, name);
        const expected = KEYS.flatMap((key) => Array(2 * sends).fill(`order,order,${key}`));
        expect(rows.flatMap((row) => [row.before, row.after]).sort()).toEqual(expected.sort());
      }),
  };
}

test("the Functions trigger gives both names and the Kafka key", async () => {
  const { directory, send, arrived } = scenario("triggered");
  await send();
  launch(directory, { settings: stack.settings });
  await arrived(1);
});

test("so does a gap that is fetched, since the host started at the hub's end", async () => {
  const fromEnd = { initialOffsetOptions: { type: "fromEnd" } };
  const { directory, send, arrived } = scenario("fetched", fromEnd);
  await send();
  await launch(directory, { settings: stack.settings }).ready;
  await send();
  await arrived(2);
});

test("so does the worker", async () => {
  const { directory, send, arrived } = scenario("worked");
  await send();
  onceflow(["worker", "p.js"], { cwd: directory, env: stack.settings });
  await arrived(1);
});
