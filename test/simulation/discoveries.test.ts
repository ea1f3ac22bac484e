import { once } from "node:events";
import { createServer } from "node:http";
import { foreachBatch, pipeline } from "onceflow";
import { expect, onTestFinished, test } from "vitest";
import { AzureBlobStore } from "../../src/azure/blob-store.js";
import { World } from "../engine/world.js";

/** Each fault that the simulation has found, told without a seed. */

function reminders() {
  const rows = [];
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .keyBy(() => "a", { partitioned: true })
      .process("reminders", {
        initial: () => [],
        onEvent({ n }, context) {
          context.state.push(n);
          context.setClockTimer(`event ${n}`, context.now.getTime() + 10_000);
        },
        onTimer: ({ name }, { state }) => [`${name} of ${state}`],
      })
      .to(foreachBatch((batch) => rows.push(...batch.map(({ value }) => value)))),
  );
  const world = new World();
  return { world, instance: world.instance(app), rows };
}

test("a clock timer that the last batch set is fired by the tick", async () => {
  const { world, instance, rows } = reminders();
  world.send(1);
  await instance.receive(0, 0);
  await instance.tickAfter(10_000);

  expect(rows).toEqual(["event 0 of 0"]);
});

test("a key with a clock timer keeps its state from batch to batch, and fires once", async () => {
  const { world, instance, rows } = reminders();
  for (let n = 0; n < 3; n++) {
    world.send(1);
    await instance.receive(n, n);
    world.clock.advance(6000);
  }
  await instance.tickAfter(10_000);
  await instance.tickAfter(10_000);

  expect(rows).toEqual(["event 0 of 0,1,2", "event 1 of 0,1,2", "event 2 of 0,1,2"]);
});

// If a retry succeeded, the first attempt could land after clean-up had deleted the segment. It
// would bring the segment back empty, and a writer cached at its start would begin a second history.
test("the request that creates a segment is never retried", async () => {
  let requests = 0;
  const server = createServer((_, response) => {
    if (++requests === 1) response.writeHead(500, { "x-ms-error-code": "OperationTimedOut" }).end();
    else response.writeHead(201).end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  const endpoint = `http://127.0.0.1:${server.address().port}/account`;
  const connectionString = `DefaultEndpointsProtocol=http;AccountName=account;AccountKey=a2V5;BlobEndpoint=${endpoint}`;

  const created = new AzureBlobStore("log", { connectionString }).createAppendable("segment");

  await expect(created).rejects.toThrow();
  expect(requests).toBe(1);
});
