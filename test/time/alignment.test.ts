import { count, hopping, pipeline, tumbling } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { at, lettersOf, NOON, out } from "../support/stories.js";

const MIB = 1024 * 1024;
const timed = { eventTime: (e) => at(e.t) };

/** An order every two seconds, and five readings in the same time of which one is its payment. */
function history(orders) {
  const t = (i) => 2 * (i - orders);
  return {
    sparse: Array.from({ length: orders }, (_, i) => ({ k: `order ${i}`, t: t(i) })),
    dense: Array.from({ length: 5 * orders }, (_, i) => ({
      k: i % 5 === 0 ? `order ${i / 5}` : `other ${i}`,
      t: t(i / 5),
    })),
  };
}

function joined({ options = {}, source = {}, kit = {}, then = (pairs) => pairs } = {}) {
  const app = pipeline(
    "app",
    (p) => {
      const [sparse, dense] = ["sparse", "dense"].map((hub) =>
        p.eventHub(hub, { ...timed, ...source }).keyBy((e) => e.k),
      );
      then(sparse.join("pairs", dense, { within: "1s" })).to(out());
    },
    { maxStateBytes: 2 * MIB, ...options },
  );
  return testPipeline(app, { now: NOON, partitions: 4, ...kit });
}

function sendAll(run, events) {
  for (const hub of Object.keys(events)) run.send(events[hub], { hub });
}

test("two hubs hold the same 8 hours, and their join gives all 15,000 rows in 2 MiB", async () => {
  const run = joined();
  sendAll(run, history(15_000));
  await run.deliver();
  expect([run.rows().length, lettersOf(run)]).toEqual([15_000, []]);
});

describe("a backfill of ten times what the state could hold", () => {
  const options = { maxStateBytes: 64 * 1024 };
  const ORDERS = 4000;
  const expectAll = (run) => expect([run.rows().length, lettersOf(run)]).toEqual([ORDERS, []]);

  test.each([1, 2, 8])("on %i partitions", async (partitions) => {
    const run = joined({ options, kit: { partitions } });
    sendAll(run, history(ORDERS));
    await run.deliver();
    expectAll(run);
  });

  test("that only the tick fetches, as after a reset", async () => {
    const run = joined({ options });
    sendAll(run, history(ORDERS));
    for (const hub of ["sparse", "dense"]) run.skipWaiting({ hub });
    await run.advance("10m");
    expectAll(run);
  });

  test("that the end of the input follows at once", async () => {
    const run = joined({ options });
    sendAll(run, history(ORDERS));
    await run.finish();
    expectAll(run);
  });

  test("on a tier with no group to fetch through", async () => {
    const source = { fetchConsumerGroup: false };
    const run = joined({ options: { ...options, shuffle: source }, source });
    sendAll(run, history(ORDERS));
    await run.deliver();
    expectAll(run);
  });

  test("whose hubs are filled one after the other, while the app is idle", async () => {
    const run = joined({ options });
    const { sparse, dense } = history(ORDERS);
    await run.advance("3m");
    await run.deliver(sparse, { hub: "sparse" });
    await run.advance("30s");
    await run.deliver(dense, { hub: "dense" });
    expectAll(run);
  });

  test("with partitions that are always empty", async () => {
    const run = joined({ options });
    const events = history(ORDERS);
    for (const hub of Object.keys(events)) run.send(events[hub], { hub, partition: 0 });
    await run.deliver();
    await run.advance("2m");
    expectAll(run);
  });

  test("with one partition that cannot be read for ten minutes", async () => {
    const run = joined({ options });
    const outage = run.outage({ hub: "dense", partition: 2 });
    sendAll(run, history(ORDERS));
    await run.deliver();
    await run.advance("10m");
    outage.end();
    await run.deliver();
    expectAll(run);
  });

  test("with the receivers down for ten minutes", async () => {
    const run = joined({ options });
    const outage = run.outage({ hub: "app-shuffle-1" });
    sendAll(run, history(ORDERS));
    await run.deliver();
    await run.advance("10m");
    outage.end();
    await run.deliver();
    expectAll(run);
  });

  test.each(["events", "offsets"])("under a trigger interval, with a log of %s", async (log) => {
    const run = joined({ options: { ...options, log, triggerInterval: "10s" } });
    sendAll(run, history(ORDERS));
    await run.deliver();
    await run.finish();
    expectAll(run);
  });

  test("with crashes on the way", async () => {
    const run = joined({ options, kit: { snapshotEvery: 20 } });
    sendAll(run, history(ORDERS));
    for (const point of ["after-commit", "after-shuffle-send", "after-seal", "before-commit"]) {
      run.crashOnce(point, { skip: 7 });
      await run.deliver();
    }
    await run.restartAndRedeliver();
    expect(run.crashes).toBe(4);
    expectAll(run);
  });

  test("through a second shuffle, one of whose senders is down for a while", async () => {
    const perOrder = (pairs) =>
      pairs
        .keyBy((pair) => `${pair.key}!`)
        .window(tumbling("10s"))
        .aggregate("tens", { n: count() });
    const run = joined({ options, then: perOrder });
    const outage = run.outage({ hub: "app-shuffle-1", partition: 3 });
    sendAll(run, history(ORDERS));
    await run.deliver();
    await run.advance("5m");
    outage.end();
    await run.deliver();
    await run.advance("3m");
    expectAll(run);
  });

  test("of one hub, whose partitions differ in density", async () => {
    const app = pipeline(
      "app",
      (p) =>
        p
          .eventHub("in", timed)
          .keyBy((e) => e.k)
          .window(tumbling("10s"))
          .aggregate("tens", { n: count() })
          .to(out()),
      options,
    );
    const run = testPipeline(app, { now: NOON, partitions: 2 });
    const { sparse, dense } = history(ORDERS);
    run.send(sparse, { partition: 0 });
    run.send(dense, { partition: 1 });
    await run.deliver();
    await run.advance("2m");
    expect(run.rows().reduce((sum, { n }) => sum + n, 0)).toBe(6 * ORDERS);
  });
});

describe("a source's other sinks", () => {
  function archived(source, options) {
    const app = pipeline(
      "app",
      (p) => {
        const [ahead, behind] = ["ahead", "behind"].map((hub) =>
          p.eventHub(hub, { ...timed, ...source }),
        );
        ahead.to(out("archive"));
        const byKey = (events) => events.keyBy((e) => e.k);
        byKey(ahead).join("pairs", byKey(behind), { within: "1s" }).to(out());
      },
      options,
    );
    return testPipeline(app, { now: NOON });
  }

  test("do not wait for a source that has nothing to give, while the state has room", async () => {
    const run = archived({ idleTimeout: "never" });
    await run.deliver(history(8000).dense, { hub: "ahead" });
    expect(run.rows("archive")).toHaveLength(40_000);
  });

  test("wait only a minute for one that is stuck, while the state has room", async () => {
    const run = archived();
    run.outage({ hub: "behind" });
    run.send(history(200).dense, { hub: "behind" });
    await run.deliver(history(8000).dense, { hub: "ahead" });
    expect(run.rows("archive").length).toBeLessThan(40_000);
    await run.advance("70s");
    expect(run.rows("archive")).toHaveLength(40_000);
  });

  test("wait while the state is half full, until the hub's retention nears its end", async () => {
    const options = { maxStateBytes: 256 * 1024, monitor: { alerts: { hubRetention: "1h" } } };
    const run = archived({ idleTimeout: "never" }, options);
    await run.deliver(history(300).dense, { hub: "ahead" });
    const { length } = run.rows("archive");
    await run.advance("47m");
    expect(length).toBeLessThan(1500);
    expect(run.rows("archive")).toHaveLength(length);
    await run.advance("2m");
    expect(run.rows("archive")).toHaveLength(1500);
  });
});

const tens = (events, name, size = "10s") =>
  events
    .keyBy((e) => e.k ?? e.key)
    .window(tumbling(size))
    .aggregate(name, { n: count() });

test("a source waits for the windows of an idle one that it joins, and not only for its hub", async () => {
  const app = pipeline(
    "app",
    (p) => {
      const right = p.eventHub("long", timed).keyBy((e) => e.k);
      tens(p.eventHub("short", timed), "hours", "1h")
        .keyBy((row) => `${row.key}!`)
        .join("pairs", right, { within: "1s", type: "full" })
        .to(out());
    },
    { maxStateBytes: 128 * 1024 },
  );
  const run = testPipeline(app, { now: NOON });
  run.send([{ k: "a", t: -86_400 }], { hub: "short" });
  run.send(history(3000).sparse, { hub: "long" });
  await run.deliver();
  await run.advance("70m");
  expect([run.rows().length, lettersOf(run)]).toEqual([3001, []]);
});

test("a source that was held for its receiver goes on once the unread chunks are given up", async () => {
  const app = pipeline(
    "app",
    (p) => {
      const events = p.eventHub("in", timed);
      events.to(out("archive"));
      tens(tens(events, "first"), "second").to(out());
    },
    { maxStateBytes: 128 * 1024, onDataLoss: "continue" },
  );
  const run = testPipeline(app, { now: NOON });
  await run.advance("5s");
  const outage = run.outage({ hub: "app-shuffle-1" });
  await run.deliver(history(2000).sparse);
  expect(run.rows("archive").length).toBeLessThan(2000);
  run.expire({ hub: "app-shuffle-1" });
  outage.end();
  await run.advance("1m");
  expect(run.rows("archive")).toHaveLength(2000);
});

test("a window that closes before the shuffle does not shrink the batches after it", async () => {
  const sizes = [];
  const app = pipeline("app", (p) => {
    const local = p
      .eventHub("in", timed)
      .mapBatch((events) => (sizes.push(events.length), events))
      .keyBy((e) => e.k, { partitioned: true })
      .window(tumbling("1m"))
      .aggregate("local", { n: count() });
    tens(local, "merged", "1m").to(out());
  });
  const run = testPipeline(app, { now: NOON });
  for (const t of [0, 120]) {
    await run.deliver(Array.from({ length: 20_000 }, (_, k) => ({ k, t })));
    await run.advance("2m");
  }
  expect(sizes).toEqual(Array(40).fill(1000));
});

test.each([
  ["is down for a while", { hub: "app-shuffle-1" }, {}],
  ["waits for a trigger", undefined, { triggerInterval: "10s" }],
])("a source waits while the other side's own shuffle %s", async (_, part, options) => {
  const app = pipeline(
    "app",
    (p) =>
      p
        .eventHub("sparse", timed)
        .keyBy((e) => e.t)
        .dedupe("once", { within: "1s" })
        .keyBy((e) => e.k)
        .join(
          "pairs",
          p.eventHub("dense", timed).keyBy((e) => e.k),
          { within: "1s" },
        )
        .to(out()),
    { maxStateBytes: 128 * 1024, maxBatchBytes: 4096, ...options },
  );
  const run = testPipeline(app, { now: NOON });
  const outage = part && run.outage(part);
  const { sparse } = history(4000);
  sendAll(run, { sparse: sparse.filter((_, i) => i % 100 === 0), dense: sparse });
  await run.deliver();
  await run.advance("30s");
  outage?.end();
  await run.advance("3m");
  expect([run.rows().length, lettersOf(run)]).toEqual([40, []]);
});

test("a source waits for a shuffle that a few of its own records take on their way", async () => {
  const app = pipeline(
    "app",
    (p) => {
      const events = p.eventHub("in", timed);
      events
        .filter((e) => e.t % 200 === 0)
        .keyBy((e) => e.t)
        .dedupe("once", { within: "1s" })
        .keyBy((e) => e.k)
        .join(
          "pairs",
          events.keyBy((e) => e.k),
          { within: "1s" },
        )
        .to(out());
    },
    { maxStateBytes: 128 * 1024, maxBatchBytes: 2048, triggerInterval: "10s" },
  );
  const run = testPipeline(app, { now: NOON });
  await run.deliver(history(4000).sparse);
  await run.advance("10m");
  expect([run.rows().length, lettersOf(run)]).toEqual([40, []]);
});

test.each(["events", "offsets"])(
  "a trigger interval does not throttle a live source beside idle ones, with a log of %s",
  async (log) => {
    const app = pipeline("app", (p) => tens(p.eventHub("in", timed), "minutes", "1m").to(out()), {
      triggerInterval: "1m",
      maxStateBytes: 1024 * 1024,
      log,
    });
    const run = testPipeline(app, { now: NOON, partitions: 8 });
    await run.advance("3m");
    for (let minute = 2; minute < 7; minute++) {
      const events = Array.from({ length: 6000 }, (_, i) => ({ k: "a", t: 60 * minute + i / 100 }));
      await run.deliver(events, { partition: 0 });
      await run.advance("1m");
    }
    await run.advance("2m");
    expect(run.rows().map(({ n }) => n)).toEqual(Array(5).fill(6000));
  },
);

test("a backfill through hopping windows reckons with every window that a record opens", async () => {
  const app = pipeline(
    "app",
    (p) =>
      p
        .eventHub("in", timed)
        .keyBy((e) => e.k)
        .window(hopping("20m", "1m"))
        .aggregate("hops", { n: count() })
        .to(out()),
    { maxStateBytes: 256 * 1024 },
  );
  const run = testPipeline(app, { now: NOON, partitions: 2 });
  const spaced = (length, gap, keyOf) =>
    Array.from({ length }, (_, i) => ({ k: keyOf(i), t: (i - length) * gap }));
  run.send(
    spaced(600, 120, (i) => i),
    { partition: 0 },
  );
  run.send(
    spaced(6000, 12, () => "a"),
    { partition: 1 },
  );
  await run.deliver();
  await run.finish();
  expect(run.rows().reduce((sum, { n }) => sum + n, 0)).toBe(20 * 6600);
});
