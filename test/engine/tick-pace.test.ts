import { count, foreachBatch, pipeline, tumbling } from "onceflow";
import { expect, test } from "vitest";
import { pump } from "../cli/operate/world.js";
import { recorded, World } from "./world.js";

const settle = () => new Promise((resolve) => setImmediate(resolve));

/** Ticks as a timer function does, which is never called while it still runs. */
async function runTimer(world, { runtime }, seconds, failures = []) {
  let isRunning = false;
  let ticks = 0;
  for (let second = 0; second < seconds; second++) {
    if (second % 5 === 0 && !isRunning) {
      isRunning = true;
      ticks++;
      void runtime
        .tick({ waitMs: 4000 })
        .catch((error) => failures.push(error.code))
        .finally(() => (isRunning = false));
    }
    await settle();
    world.clock.advance(1000);
    await settle();
  }
  return ticks;
}

test("stuck sources cost the other shards no ticks, and are still reported", async () => {
  const world = new World({ partitions: 10 });
  const closedAtMs = [];
  const app = pipeline(
    "app",
    (p) => {
      p.eventHub("in")
        .mapBatch(() => new Promise(() => {}))
        .to(foreachBatch(() => undefined, { name: "never" }));
      p.eventHub("other", { idleTimeout: "10s" })
        .keyBy(() => "a")
        .window(tumbling("10s"))
        .aggregate("tens", { n: count() })
        .to(foreachBatch(() => void closedAtMs.push(world.clock.now())));
    },
    { callbackTimeout: "1h" },
  );
  const instance = world.instance(app);
  await instance.runtime.shardsOf("in");
  const sentAtMs = world.clock.now();
  world.services.hub("other").append("0", { body: Buffer.from("{}") });
  await pump(world, instance);
  for (const partition of world.hub.partitions) world.send(1, { partition });

  const failures = [];
  expect(await runTimer(world, instance, 80, failures)).toBe(16);
  expect(closedAtMs).toHaveLength(1);
  expect(closedAtMs[0] - sentAtMs).toBeLessThanOrEqual(20_000);
  expect(failures).toContain("TIMED_OUT");
});

test("a tick elsewhere leaves a last batch alone for two minutes, and then makes sure of it", async () => {
  const world = new World();
  const { app, values } = recorded();
  const [dying, timer] = [world.instance(app), world.instance(app)];
  await timer.tickAfter();
  // The first batch after a load is claimed, and a claim would give the death away.
  world.send(2);
  await dying.receive(0, 0);
  const never = () => new Promise(() => {});
  dying.intercept(
    /^blob\.append/,
    (call) => (dying.intercept(/./, never, Infinity), call().then(never)),
  );
  void dying.receive(1, 1);
  await settle();
  await timer.tickAfter(115_000);
  expect(values()).toEqual([0]);
  await timer.tickAfter();
  expect(values()).toEqual([0, 1]);
});
