import { count, foreachBatch, pipeline, tumbling } from "onceflow";
import { describe, expect, test } from "vitest";
import { DEFAULT_LOG_LIMITS } from "../../src/log/shard-log.js";
import { recorded, World } from "./world.js";

const settle = () => new Promise(setImmediate);

/** Moves the clock by seconds, with a tick on every instance at once each five. */
async function pass(world, seconds, instances) {
  for (let second = 1; second <= seconds; second++) {
    world.clock.advance(1000);
    await settle();
    if (second % 5 > 0) continue;
    for (const { runtime } of instances) void runtime.tick();
    await settle();
  }
}

/** Counts how often each event is mapped and each batch delivered. Either can be made to wait. */
function counted(after = (events) => events, options = {}) {
  const job = { mapped: [], delivered: [], inMap: undefined, inSink: undefined };
  const steps = (p) =>
    after(
      p
        .eventHub("in")
        .mapAsync(async (e) => (job.mapped.push(e.n), await job.inMap, e), { timeout: "1h" }),
    ).to(foreachBatch(async (_, { batchId }) => (job.delivered.push(batchId), job.inSink)));
  return Object.assign(job, { app: pipeline("app", steps, options) });
}

function gate() {
  const opened = {};
  return Object.assign(new Promise((resolve) => (opened.open = resolve)), opened);
}

const fleet = (world, app, size = 4) => Array.from({ length: size }, () => world.instance(app));
const appendsOf = (instances) =>
  instances.flatMap(({ calls }) => calls.filter((call) => call.startsWith("blob.append")));

describe("with no faults, and four instances that tick", () => {
  test.each([
    ["evaluation", "inMap"],
    ["delivery", "inSink"],
  ])("a slow %s is left to its writer, be it the first after a load or not", async (_, part) => {
    const world = new World();
    const job = counted();
    const instances = fleet(world, job.app);
    for (const [event, isSlow] of [true, false, true, true].entries()) {
      const held = (job[part] = isSlow ? gate() : undefined);
      world.send(1);
      const invocation = instances[0].receive(event, event);
      await settle();
      if (isSlow) await pass(world, 200, instances);
      held?.open();
      await invocation;
    }
    await pass(world, 200, instances);
    expect(job.mapped).toEqual([0, 1, 2, 3]);
    expect(job.delivered).toEqual([1, 2, 3, 4]);
  });

  test("events that no trigger brings are fetched by one of them", async () => {
    const world = new World();
    const job = counted();
    const instances = fleet(world, job.app);
    await pass(world, 5, instances);
    world.send(3);
    await pass(world, 200, instances);
    expect([job.mapped, job.delivered]).toEqual([[0, 1, 2], [1]]);
  });

  test("an invocation waits for a tick that has taken its events", async () => {
    const world = new World();
    const job = counted();
    const [owner, ...others] = fleet(world, job.app);
    world.send(1);
    await owner.receive(0, 0);
    const held = (job.inMap = gate());
    world.send(1);
    await pass(world, 20, others);
    expect(job.mapped).toEqual([0, 1]);
    owner.intercept(/^blob.read .*claim/, (call) => call().finally(held.open));
    await owner.receive(1, 1);
    expect(job.mapped).toEqual([0, 1]);
  });

  const windows = (events) =>
    events
      .keyBy(() => "k", { partitioned: true })
      .window(tumbling("10s"))
      .aggregate("tens", { n: count() }, { emit: "update" });
  const timers = (events) =>
    events
      .keyBy((e) => e.n, { partitioned: true })
      .process("later", {
        onEvent: (e, c) => (c.setClockTimer("t", +c.now + 7000), [e]),
        onTimer: () => [{}],
      });
  test.each([
    ["no state", 10, (events) => events],
    ["windows", 10, windows],
    ["clock timers", 20, timers],
  ])(
    "ten sparse batches with %s are each delivered once, and no append fails",
    async (_, batches, steps) => {
      const world = new World();
      const job = counted(steps);
      const [owner, ...tickers] = fleet(world, job.app);
      for (let event = 0; event < 10; event++) {
        world.send(1);
        await owner.receive(event, event);
        await pass(world, event % 2 ? 20 : 180, tickers);
      }
      expect(job.mapped).toHaveLength(10);
      expect(job.delivered).toHaveLength(batches);
      expect(appendsOf([owner, ...tickers])).toHaveLength((await world.records()).length);
    },
  );

  test("an instance that starts later does not resend a last batch", async () => {
    const world = new World();
    const job = counted();
    world.send(1);
    await world.instance(job.app).receive(0, 0);
    world.clock.advance(1000);
    await pass(world, 200, fleet(world, job.app));
    expect(job.delivered).toEqual([1]);
  });
});

test("a busy shard's batches cost one write each, and no read", async () => {
  const world = new World();
  const instance = world.instance(recorded().app);
  world.send(1);
  await instance.receive(0, 0);
  instance.calls.length = 0;
  for (let event = 1; event <= 10; event++) {
    world.clock.advance(1000);
    world.send(1);
    await instance.receive(event, event);
  }
  expect(
    instance.calls.filter((call) => call.startsWith("blob")).map((call) => call.split(" ")[0]),
  ).toEqual(Array(10).fill("blob.append"));
});

test.each([
  ["before its commit", /^blob.append/, false],
  ["in its delivery", /^table/, true],
])(
  "a shard whose instance froze %s is taken over within 20 seconds",
  async (_, where, isReplay) => {
    const world = new World();
    const calls = [];
    const write = (frozen) => async (_rows, batch) =>
      void (await frozen?.services.table("T").get("a", "b"), calls.push(batch.isReplay));
    const appOf = (writer) =>
      pipeline("app", (p) => p.eventHub("in").to(foreachBatch((...args) => writer()(...args))));
    const frozen = world.instance(appOf(() => write(frozen)));
    const other = world.instance(appOf(() => write()));
    world.send(1);
    const pause = frozen.pauseAt(where);
    void frozen.receive(0, 0);
    await pause.reached;
    await pass(world, 10, [other]);
    expect(calls).toEqual([]);
    await pass(world, 10, [other]);
    expect(calls).toEqual([isReplay]);
  },
);

test.each([DEFAULT_LOG_LIMITS.maxAppendBytes, 2100])(
  "the tick finishes a delivery from the log's end alone (appends of %i bytes)",
  async (maxAppendBytes) => {
    const world = new World();
    const { app, calls } = recorded();
    const dying = world.instance(app, { limits: { maxAppendBytes } });
    world.send(4);
    await dying.receive(0, 1);
    dying.intercept(/^blob.append/, (call) => call().finally(() => dying.fail(/^blob/)));
    await dying.receive(2, 3);
    const timer = world.instance(app);
    await timer.tickAfter(120_000);
    expect(calls.at(-1)).toMatchObject({ batchId: 2, isReplay: true, rows: [{ n: 2 }, { n: 3 }] });
    expect((await world.records()).map(({ kind }) => kind)).toEqual(["batch", "batch", "received"]);
    expect(timer.calls.filter((call) => call.includes("snapshots"))).toEqual([]);
  },
);

test("claims that are damaged, or cannot be read or written, stop nothing", async () => {
  const world = new World();
  const { app, values } = recorded();
  const troubles = [
    (instance) => instance.fail(/claim$/),
    (instance) => instance.fail(/^blob.create .*claim$/),
    async () => world.store.create((await world.paths()).claim, Buffer.from("rubbish")),
  ];
  for (const [event, trouble] of troubles.entries()) {
    const instance = world.instance(app);
    await trouble(instance);
    world.send(1);
    await instance.receive(event, event);
    await instance.runtime.close();
  }
  expect(values()).toEqual([0, 1, 2]);
});

test("no timer is left that would keep the process alive after an invocation", async () => {
  const world = new World();
  const timers = new Map();
  const timeout = world.clock.timeout.bind(world.clock);
  world.clock.timeout = (ms, f) => {
    const cancel = timeout(ms, f);
    timers.set(cancel, ms);
    return () => (timers.delete(cancel), cancel());
  };
  world.send(1);
  const instance = world.instance(
    pipeline("app", (p) => p.eventHub("in").to(foreachBatch(() => {}))),
  );
  await instance.receive(0, 0);
  await instance.runtime.close();
  expect([...timers.values()]).toEqual([]);
});
