import { foreachBatch, PermanentError, pipeline } from "onceflow";
import { describe, expect, test } from "vitest";
import { SeededRandom } from "../simulation/world/random.js";
import { World } from "./world.js";

const SHARD = { stage: "in", partition: "0" };

function job(steps, events, { source, options, sink } = {}) {
  const world = new World();
  const rows = [];
  const sizes = [];
  const keep = foreachBatch(
    (batch) => void sizes.push(batch.length) + rows.push(...batch.map((row) => row.value)),
  );
  const app = pipeline(
    "app",
    (p) => steps(p.eventHub("in", source), world).to(sink?.(world) ?? keep),
    options,
  );
  const instance = world.instance(app);
  world.send(events);
  const invoke = () => instance.receive(0, events - 1);
  /** Invokes again after each failure, as the host does. Gives the number of failures. */
  const invokeUntilDone = async () => {
    for (let failures = 0; failures < 300; failures++)
      if (
        await invoke().then(
          () => true,
          () => false,
        )
      )
        return failures;
    throw new Error("it never finished");
  };
  return { world, instance, rows, sizes, invoke, invokeUntilDone };
}

const upTo = (length) => Array.from({ length }, (_, n) => n);
const never = (world, ms) => new Promise(() => setImmediate(() => world.clock.advance(ms)));

describe("mapAsync", () => {
  function flaky() {
    const random = new SeededRandom(7);
    const call = async ({ n }) => {
      call.count++;
      if (random.chance(0.3)) throw new Error("flaky");
      return n;
    };
    return Object.assign(call, { count: 0 });
  }

  test.each([{}, { concurrency: 1 }, { retries: 0 }])(
    "with 30% of calls failing, and %j, makes about 1,430 for 1,000 events",
    async (options) => {
      const call = flaky();
      const { rows, invokeUntilDone } = job((events) => events.mapAsync(call, options), 1000);
      await invokeUntilDone();
      expect(rows).toEqual(upTo(1000));
      expect(call.count).toBeLessThan(1520);
    },
  );

  test("does not fail its batch for one call while others succeed", async () => {
    const failures = new Map();
    const call = async ({ n }) => {
      if (n === 3 && failures.set(n, (failures.get(n) ?? 0) + 1).get(n) <= 6)
        throw new Error("not yet");
      return n;
    };
    const { rows, invoke } = job((events) => events.mapAsync(call, { concurrency: 2 }), 200);
    await invoke();
    expect(rows).toEqual(upTo(200));
  });

  test("gives up at once on a service that is down", async () => {
    let calls = 0;
    const call = () => (calls++, Promise.reject(new Error("down")));
    const { invoke } = job((events) => events.mapAsync(call, { concurrency: 4 }), 1000);
    await expect(invoke()).rejects.toThrow("STEP_FAILED");
    expect(calls).toBe(16);
  });

  test("keeps no result for a record that a random step has made otherwise", async () => {
    let attempt = 0;
    let isDown = true;
    const steps = (events) =>
      events
        .map(({ n }) => ({ n, attempt }))
        .mapAsync(async (e) =>
          e.n === 1 && isDown ? Promise.reject(new Error("down")) : e.attempt,
        );
    const { rows, invoke } = job(steps, 2);
    await expect(invoke()).rejects.toThrow("STEP_FAILED");
    [attempt, isDown] = [1, false];
    await invoke();
    expect(rows).toEqual([1, 1]);
  });

  test("keeps a result as it was, whatever a later step did to it, and a permanent error too", async () => {
    const calls = [];
    let isDown = true;
    const steps = (events) =>
      events
        .mapAsync(
          async ({ n }) => (
            calls.push(n),
            n === 1 ? Promise.reject(new PermanentError("never")) : { n }
          ),
        )
        .map((e) => (e.n += 10))
        .mapBatch((rows) => (isDown ? Promise.reject(new Error("down")) : rows));
    const { rows, invoke, world } = job(steps, 2);
    await expect(invoke()).rejects.toThrow("STEP_FAILED");
    isDown = false;
    await invoke();
    expect([calls, rows]).toEqual([[0, 1], [10]]);
    expect(await world.deadLetters()).toMatchObject([{ reason: "never" }]);
  });

  test("names an event that always fails, and commits all before it", async () => {
    const call = async ({ n }) => (n === 40 ? Promise.reject(new Error("boom")) : n);
    const { rows, invoke } = job((events) => events.mapAsync(call), 100);
    for (let tries = 0; tries < 3; tries++)
      await expect(invoke()).rejects.toThrow(/the event in\/0\/40 itself.*skip --event/);
    expect(rows).toEqual(upTo(40));
  });

  test("that is slow ends its batch after a minute, and repeats no call", async () => {
    let calls = 0;
    const steps = (events, world) =>
      events.mapAsync(async ({ n }) => (calls++, world.clock.advance(1000), n), { concurrency: 1 });
    const { rows, sizes, invoke } = job(steps, 300);
    await invoke();
    expect([calls, rows]).toEqual([300, upTo(300)]);
    expect(Math.max(...sizes)).toBeLessThanOrEqual(120);
  });
});

test("an invocation ends before the function's timeout, and the next goes on from there", async () => {
  const steps = (events, world) => events.map(({ n }) => (world.clock.advance(10_000), n));
  const { world, instance, rows } = job(steps, 100, { options: { maxBatchEvents: 5 } });
  const invoke = () =>
    instance.runtime.receive(SHARD, world.hub.events("0"), {
      stopAtMs: world.clock.now() + 300_000,
    });
  await expect(invoke()).rejects.toThrow("OUT_OF_TIME");
  expect(rows).toEqual(upTo(35));
  await expect(invoke()).rejects.toThrow("OUT_OF_TIME");
  await invoke();
  expect(rows).toEqual(upTo(100));
});

test("a mapBatch that takes only so many rows is given fewer", async () => {
  const call = async (rows) =>
    rows.length > 100 ? Promise.reject(new Error("too many")) : rows.map(({ n }) => n);
  const { rows, invokeUntilDone } = job((events) => events.mapBatch(call), 1000);
  expect(await invokeUntilDone()).toBeLessThanOrEqual(10);
  expect(rows).toEqual(upTo(1000));
});

describe("a callback that never resolves times out:", () => {
  test("mapBatch, whose signal is aborted", async () => {
    let signal;
    const { invoke } = job(
      (events, world) =>
        events.mapBatch((_, batch) => ((signal = batch.signal), never(world, 30_000))),
      1,
    );
    await expect(invoke()).rejects.toThrow(/"mapBatch#1".*took over 30s.*the event in\/0\/0/);
    expect(signal.aborted).toBe(true);
  });

  test.each(["decode", "schema"])("%s", async (option) => {
    const hang = () => never(made.world, 5000);
    const source =
      option === "decode"
        ? { decode: hang }
        : { schema: { "~standard": { version: 1, vendor: "test", validate: hang } } };
    const made = job((events) => events, 1, { source, options: { callbackTimeout: "5s" } });
    await expect(made.invoke()).rejects.toThrow(/STEP_FAILED.*took over 5s.*the event in\/0\/0/);
  });

  test("a sink's prepare", async () => {
    const sink = (world) => ({
      name: "own",
      open: () => ({ prepare: () => never(world, 300_000), write: async () => undefined }),
    });
    await expect(job((events) => events, 1, { sink }).invoke()).rejects.toThrow(
      /"own".*took over 5m/,
    );
  });
});
