import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { countHandled } from "../../../demo/read-back.js";
import { createProducer } from "../../../src/azure/hub-connection.js";
import { startLocalStack } from "../../../src/local/stack.js";
import { appWith, eventually } from "../../support/apps.js";
import { launch, PRELUDE } from "./harness.js";

let stack;
beforeAll(async () => void (stack = await startLocalStack([], { partitions: 1 })));
afterAll(() => stack.close());

let hubs = 0;

/** An app with one trigger, on a hub of its own. `options` is source text. */
function scenario(options, eventHubs = {}) {
  const hub = `hub${hubs++}`;
  stack.provide([{ name: hub, consumerGroups: [] }]);
  const producer = createProducer({ connectionString: stack.hubConnectionString }, hub);
  onTestFinished(() => producer.close());
  const directory = appWith({
    "host.json": { extensions: { eventHubs } },
    "local.settings.json": { Values: { HUB: hub } },
    "app.js": `${PRELUDE}
      app.eventHub("f", {
        connection: "EventHubConnection", eventHubName: "%HUB%", cardinality: "many", ${options}
      });
      app.hook.appTerminate(() => report("terminated"));`,
  });
  return {
    send: (bodies, to) =>
      producer.sendBatch(
        bodies.map((b) => ({ body: Buffer.from(b) })),
        to,
      ),
    start: () => launch(directory, { settings: stack.settings }),
    checkpointed: () => countHandled(stack.storageConnectionString, hub),
  };
}

const ONE_BY_ONE = { maxEventBatchSize: 1 };
const retry = (limit) =>
  `retry: { strategy: "fixedDelay", delayInterval: 0, maxRetryCount: ${limit} }`;

test("with no retry policy, the checkpoint moves past a batch that threw", async () => {
  const run = scenario(`handler([n]) { report(n); throw new Error("no"); }`, ONE_BY_ONE);
  await run.send(["1", "2"]);
  const app = run.start();
  await eventually(async () => expect(await run.checkpointed()).toBe(2));
  await app.stop();
  expect(app.reports).toEqual([1, 2, "terminated"]);
});

test("when retries run out, the checkpoint moves on too", async () => {
  const run = scenario(
    `${retry(2)}, handler(_, c) { report(c.retryContext.retryCount); throw 1; }`,
  );
  await run.send(["1"]);
  const app = run.start();
  await eventually(async () => expect(await run.checkpointed()).toBe(1));
  await app.stop();
  expect(app.reports).toEqual([0, 1, 2, "terminated"]);
});

test("unlimited retry holds the partition, and a shutdown leaves the batch for the next host", async () => {
  const run = scenario(
    `retry: { strategy: "exponentialBackoff", minimumInterval: 1000, maximumInterval: 1000, maxRetryCount: -1 },
     handler([n]) { report(n); if (n === 2) throw new Error("no"); }`,
    ONE_BY_ONE,
  );
  await run.send(["1", "2", "3"]);
  const app = run.start();
  await eventually(() => expect(app.reports.slice(0, 3)).toEqual([1, 2, 2]));
  expect(await app.stop()).toEqual({ code: 0, signal: null });
  expect(app.reports).not.toContain(3);
  expect(await run.checkpointed()).toBe(1);

  const next = run.start();
  await eventually(() => expect(next.reports[0]).toBe(2));
});

test("a batch in flight at SIGTERM finishes before appTerminate, and gets no checkpoint", async () => {
  const run = scenario(`async handler() {
    const signalled = new Promise((resolve) => process.once("SIGTERM", () => setTimeout(resolve, 100)));
    report("began");
    await signalled;
    report("finished");
  }`);
  await run.send(["1"]);
  const app = run.start();
  await eventually(() => expect(app.reports).toEqual(["began"]));
  process.kill(app.pid, "SIGTERM");
  expect(await app.exited).toEqual({ code: 0, signal: null });
  expect(app.reports).toEqual(["began", "finished", "terminated"]);
  expect(await run.checkpointed()).toBe(0);
});

test("after SIGKILL, batches since the last checkpoint come again", async () => {
  const options = { ...ONE_BY_ONE, batchCheckpointFrequency: 3 };
  const run = scenario("handler: ([n]) => report(n)", options);
  await run.send(["1", "2", "3", "4", "5"]);
  const app = run.start();
  await eventually(() => expect(app.reports).toEqual([1, 2, 3, 4, 5]));
  expect(await app.kill()).toEqual({ code: null, signal: "SIGKILL" });

  const next = run.start();
  await eventually(() => expect(next.reports).toEqual([4, 5]));
});

test("fromEnd skips what the hub already holds", async () => {
  const options = { ...ONE_BY_ONE, initialOffsetOptions: { type: "fromEnd" } };
  const run = scenario("handler: ([n]) => report(n)", options);
  await run.send(["1"]);
  const app = run.start();
  await eventually(async () => {
    await run.send(["2"]);
    expect(app.reports).not.toEqual([]);
  });
  expect(app.reports[0]).toBe(2);
});

test("with no dataType, a body that is not JSON fails its batch before the handler", async () => {
  const run = scenario("handler: (bodies) => report(bodies)", { maxEventBatchSize: 2 });
  await run.send(["1", "hello", '{"a":1}', ""]);
  const app = run.start();
  await eventually(() => expect(app.reports).toEqual([[{ a: 1 }, null]]));
  await eventually(() => expect(app.output()).toMatch(/Event 1 of the batch is not JSON/));
});

test("as strings, bodies are parsed, and empty ones and absent keys are dropped", async () => {
  const run = scenario(
    `dataType: "string", handler: (bodies, c) => report({ bodies, ...c.triggerMetadata })`,
    { maxEventBatchSize: 4 },
  );
  await run.send(['"x"', "", "x"]);
  await run.send(["7"], { partitionKey: "1e3" });
  const app = run.start();
  await eventually(() => expect(app.reports).toHaveLength(1));
  const [seen] = app.reports;
  expect(seen).toMatchObject({
    bodies: ["x", "x", 7],
    partitionKeyArray: [1000],
    sequenceNumberArray: [0, 1, 2, 3],
    partitionContext: { partitionId: "0", consumerGroup: "$Default" },
  });
  expect(seen.offsetArray[1]).toBeTypeOf("number");
  expect(seen.enqueuedTimeUtcArray[0]).toMatch(/T\d\d:\d\d:\d\d(\.\d*[1-9])?$/);
  expect(seen.systemPropertiesArray.map((s) => s.partitionKey)).toEqual([null, null, null, "1e3"]);
});

test("with cardinality one, each event is an invocation", async () => {
  const run = scenario(`cardinality: "one", dataType: "binary",
    handler: (body, c) => report([c.triggerMetadata.sequenceNumber, body.toString("hex")])`);
  await run.send([[0xff], "1"]);
  const app = run.start();
  await eventually(() =>
    expect(app.reports).toEqual([
      [0, "ff"],
      [1, "31"],
    ]),
  );
});

test("a host that loses its partition while retrying lets go, and writes no checkpoint", async () => {
  const run = scenario(
    `retry: { strategy: "fixedDelay", delayInterval: 1000, maxRetryCount: -1 },
     handler([n]) { report(n); throw new Error("no"); }`,
  );
  await run.send(["1"]);
  const paused = run.start();
  await eventually(() => expect(paused.reports).toContain(1));
  process.kill(paused.pid, "SIGSTOP");
  const next = run.start();
  await eventually(() => expect(next.reports).toContain(1));
  process.kill(paused.pid, "SIGCONT");
  await eventually(() => expect(paused.output()).toMatch(/Released a partition/));
  expect(await run.checkpointed()).toBe(0);
});
