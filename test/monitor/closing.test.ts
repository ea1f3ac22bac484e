import { foreachBatch } from "onceflow";
import { expect, test } from "vitest";
import { monitored, settle } from "./harness.js";

const never = () => new Promise(() => {});

test("closing waits for a batch that finishes in time", async () => {
  let finish;
  const world = monitored({
    build: (events, sink) =>
      events.mapBatch((rows) => new Promise((resolve) => (finish = () => resolve(rows)))).to(sink),
  });
  const receiving = world.send([{ n: 1 }]);
  await settle();
  const closing = world.app.close();
  await world.pass(19_000);
  finish();
  await receiving;
  expect([await closing, world.rows]).toEqual(["finished", [{ n: 1 }]]);
});

test("closing cancels a write that never resolves, and the next process delivers the batch", async () => {
  const batches = [];
  const sink = foreachBatch((_rows, batch) => (batches.push(batch) === 1 ? never() : undefined));
  const world = monitored({ build: (events) => events.to(sink) });
  const events = world.enqueue([{ n: 1 }]);
  const refusal = expect(world.deliver(events)).rejects.toMatchObject({ code: "SHUTTING_DOWN" });
  await settle();
  const closing = world.app.close();
  await world.pass(19_000);
  expect(batches[0].signal.aborted).toBe(false);
  await world.pass(1000);
  expect([await closing, batches[0].signal.aborted]).toEqual(["abandoned", true]);
  await refusal;

  await world.deliver(events, { app: world.start() });
  expect(batches).toMatchObject([{ batchId: 1 }, { batchId: 1, isReplay: true }]);
});

test("a step that ends after closing gave up starts no write", async () => {
  let finish;
  const world = monitored({
    build: (events, sink) =>
      events.mapBatch((rows) => new Promise((resolve) => (finish = () => resolve(rows)))).to(sink),
  });
  const events = world.enqueue([{ n: 1 }]);
  const receiving = world.deliver(events);
  await settle();
  const closing = world.app.close();
  await world.pass(20_000);
  expect(await closing).toBe("abandoned");
  finish();
  await expect(receiving).rejects.toMatchObject({ code: "SHUTTING_DOWN" });
  expect(world.rows).toEqual([]);

  await world.deliver(events, { app: world.start((source, sink) => source.to(sink)) });
  expect(world.rows).toEqual([{ n: 1 }]);
});
