import { foreachBatch, pipeline } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import { at, NOON, out } from "../support/stories.js";
import { World } from "./world.js";

const times = (length, make) => Array.from({ length }, (_, index) => make(index));

test("batches grow again after an outage of a service that always takes 16 s", async () => {
  const world = new World();
  let isDown = true;
  const sizes = [];
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .mapBatch(async (rows) => {
        if (isDown) throw new Error("503");
        world.clock.advance(16_000);
        sizes.push(rows.length);
        return rows;
      })
      .to(foreachBatch(() => {})),
  );
  const instance = world.instance(app);
  world.send(200);
  for (let tries = 0; tries < 9; tries++) await instance.receive(0, 199).catch(() => {});
  isDown = false;
  await instance.receive(0, 199);
  expect(sizes.length, `largest ${Math.max(...sizes)}`).toBeLessThan(30);
});

test("mapAsync: batches grow again after one outage, with callbackTimeout 1s and calls of 600 ms", async () => {
  const world = new World();
  let isDown = true,
    round;
  const sizes = [];
  // Calls that start together end together.
  const call = () =>
    (round ??= new Promise(setImmediate).then(() => {
      round = undefined;
      world.clock.advance(600);
    }));
  const app = pipeline(
    "app",
    (p) =>
      p
        .eventHub("in")
        .mapAsync(
          async (e) => {
            if (isDown) throw new Error("503");
            await call();
            return e;
          },
          { concurrency: 200, retries: 0 },
        )
        .to(foreachBatch((rows) => void sizes.push(rows.length))),
    { callbackTimeout: "1s" },
  );
  const instance = world.instance(app);
  world.send(200);
  for (let tries = 0; tries < 2; tries++) await instance.receive(0, 199).catch(() => {});
  isDown = false;
  await instance.receive(0, 199);
  expect(sizes.length, `largest ${Math.max(...sizes)}`).toBeLessThan(30);
});

test.each([2, 10, 50])(
  "a batch keeps to maxStepBytes when every %ith row is large",
  async (every) => {
    const big = "x".repeat(500_000);
    let most = 0;
    const app = pipeline("app", (p) =>
      p
        .eventHub("in")
        .map((e) => (e.n % every === 1 ? big : ""))
        .mapBatch(
          (rows) => (
            (most = Math.max(
              most,
              rows.reduce((n, r) => n + r.length, 0),
            )),
            []
          ),
        )
        .to(out()),
    );
    await testPipeline(app, { batchSize: 10_000 }).deliver(times(10_000, (n) => ({ n })));
    expect(Math.round(most / 2 ** 20)).toBeLessThan(2 * 16);
  },
);

test("a batch keeps to maxStepBytes when a row's weight is in a long list's later items", async () => {
  const big = "x".repeat(500_000);
  let most = 0;
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .map(() => [...times(8, String), big])
      .mapBatch((rows) => ((most = Math.max(most, rows.length * big.length)), []))
      .to(out()),
  );
  await testPipeline(app, { batchSize: 10_000 }).deliver(times(10_000, (n) => ({ n })));
  expect(Math.round(most / 2 ** 20)).toBeLessThan(2 * 16);
});

test.each([1, 2])("%i steps with heartbeats leave room for events", async (steps) => {
  const world = new World();
  const seen = [];
  let batches = 0;
  const beat = (firstMs) => ({
    onEvent: (e, c) => {
      seen.push(e.n);
      if (e.n < 100) c.setClockTimer("beat", +c.now + firstMs);
    },
    onTimer: (t, c) => (c.setClockTimer("beat", +c.now + 300), [c.key]),
  });
  let isSlow = false;
  const sink = (name) =>
    foreachBatch(
      () => {
        if (isSlow) world.clock.advance(400);
        if (isSlow && ++batches > 600)
          throw new Error("600 batches, and the event is still not taken");
      },
      { name },
    );
  const app = pipeline(
    "app",
    (p) => {
      const keyed = p.eventHub("in").keyBy((e) => e.n, { partitioned: true });
      keyed.process("a", beat(1000)).to(sink("outA"));
      if (steps > 1) keyed.process("b", beat(1700)).to(sink("outB"));
    },
    { maxStepBytes: 20_000 },
  );
  const instance = world.instance(app);
  world.send(100);
  await instance.receive(0, 99);
  isSlow = true;
  world.clock.advance(1000);
  world.send(1);
  await instance.receive(100, 100);
  world.send(1);
  await instance.receive(101, 101);
  expect(seen).toContain(101);
});

test("a mapAsync result that is a class instance is not changed twice by a retry", async () => {
  class Invoice {
    total = 100;
  }
  const totals = [];
  const world = new World();
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .mapAsync(async () => new Invoice())
      .map((invoice) => ((invoice.total += 20), { total: invoice.total }))
      .to(foreachBatch((rows) => void totals.push(...rows.map((r) => r.value.total)))),
  );
  const instance = world.instance(app);
  world.send(1);
  instance.fail(/^blob.append/, 1);
  await instance.receive(0, 0);
  expect(totals).toEqual([120]);
});

test("a class instance is not changed twice with no fault at all, when a later fan-out cuts the batch", async () => {
  class Invoice {
    total = 100;
  }
  const totals = new Set();
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .mapAsync(async () => new Invoice())
      .flatMap((invoice) => ((invoice.total += 20), times(200, () => invoice.total)))
      .to(foreachBatch((rows) => rows.forEach((r) => totals.add(r.value)))),
  );
  const world = new World();
  world.send(1000);
  await world.instance(app).receive(0, 999);
  expect([...totals]).toEqual([120]);
});

test("one event whose records meet in a hot key's join is evaluated in the end (default settings)", async () => {
  const note = "x".repeat(1000);
  const app = pipeline("app", (p) => {
    const events = p.eventHub("in");
    const side = (name) =>
      events.filter((e) => e.side === name).keyBy((e) => e.k, { partitioned: true });
    side("l")
      .join("pairs", side("r"), { within: "10s" })
      .map((pair) => pair)
      .to(out());
  });
  const run = testPipeline(app, { now: NOON });
  const body = [
    ...times(100, () => ({ k: 0, side: "l", note })),
    ...times(100, () => ({ k: 0, side: "r", note })),
  ];
  await run.deliver([JSON.stringify(body)]);
  expect(run.rows()).toHaveLength(10_000);
});

test.each([true, false])(
  "timers at the end of input do not depend on the bounds (partitioned: %s)",
  async (partitioned) => {
    const rowsWith = async (options) => {
      const app = pipeline(
        "app",
        (p) =>
          p
            .eventHub("in", { eventTime: (e) => at(e.t), maxEarly: "1d" })
            .keyBy((e) => e.k, { partitioned })
            .process("first", { ttl: "1h", initial: () => 0, onEvent: (e, c) => (c.state++, [e]) })
            .keyBy((e) => e.k, { partitioned })
            .process("minutely", {
              onEvent: (e, c) => c.setTimer("bill", +c.eventTime + 60_000),
              onTimer: (t, c) => (c.setTimer("bill", +t.time + 60_000), [c.key]),
            })
            .to(out()),
        options,
      );
      const run = testPipeline(app, { now: NOON });
      await run.deliver(times(60, (k) => ({ k, t: 0 })));
      await run.finish();
      return run.rows().length;
    };
    expect(await rowsWith({ maxStepBytes: 20_000 })).toEqual(await rowsWith({}));
  },
);
