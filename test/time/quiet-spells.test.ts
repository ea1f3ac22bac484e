import { count, pipeline, tumbling } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { at, lettersOf, NOON, out, story } from "../support/stories.js";
import { hasTwoHubs, SHAPES, windows } from "./shapes.js";

const totalOf = (run) => run.rows().reduce((sum, row) => sum + row.n, 0);
const series = (length, t) =>
  Array.from({ length }, (_, i) => ({ id: `${i}`, k: `k${i % 7}`, t: t(i) }));

describe.each(Object.keys(SHAPES))("%s", (name) => {
  const source = { eventTime: (e) => at(e.t), maxEarly: "1d" };
  const start = () =>
    story((events, p) => SHAPES[name](events, p, source), { partitions: 3, batchSize: 50 });
  const hubs = hasTwoHubs(name) ? ["in", "other"] : ["in"];
  const places = hubs.flatMap((hub) => [0, 1, 2].map((partition) => ({ hub, partition })));
  const hour = ({ hub, partition }) =>
    series(120, (i) => 30 * i + partition).map((e) => ({ ...e, id: `${hub}${partition}/${e.id}` }));
  const sorted = (run) =>
    run
      .rows()
      .map((row) => JSON.stringify(row))
      .sort();

  /** Silence alone must close the last windows, to the rows of a run that no clock disturbed. */
  async function expectEveryRow(run) {
    const calm = start();
    for (const place of places) calm.send(hour(place), place);
    await calm.finish();
    await run.advance("10m");
    expect(lettersOf(run)).toEqual([]);
    expect(totalOf(calm)).toBeGreaterThanOrEqual(360);
    expect(sorted(run)).toEqual(sorted(calm));
  }

  test("a quiet spell, then a burst on every partition", async () => {
    const run = start();
    await run.advance("2m");
    for (const place of places) run.send(hour(place), place);
    await run.deliver();
    await expectEveryRow(run);
  });

  test("partitions that wake one after another, each within a fresh timeout", async () => {
    const run = start();
    await run.advance("2m");
    for (const place of places) {
      await run.deliver(hour(place), place);
      await run.advance("10s");
    }
    await expectEveryRow(run);
  });

  test("the first events come just before the partitions would time out", async () => {
    const run = start();
    await run.advance("55s");
    for (const place of places) {
      await run.deliver(hour(place), place);
      await run.advance("10s");
    }
    await expectEveryRow(run);
  });

  test("a quiet spell, then an outage that the tick is the first to end", async () => {
    const run = start();
    await run.advance("80s");
    for (const place of places) run.send(hour(place), place);
    run.downtime("30m");
    await expectEveryRow(run);
  });

  test.each([places[0], places.at(-1)])("a quiet spell, then %j cannot be read", async (place) => {
    const run = start();
    await run.advance("80s");
    const outage = run.outage(place);
    for (const each of places) await run.deliver(hour(each), each);
    await run.advance("5m");
    outage.end();
    await expectEveryRow(run);
  });

  test("a receiver that was down takes its backlog with nothing late", async () => {
    const run = start();
    await run.advance("80s");
    const outage = run.outage({ hub: "app-shuffle-1", partition: 1 });
    for (const place of places) await run.deliver(hour(place), place);
    await run.advance("5m");
    outage.end();
    await expectEveryRow(run);
  });
});

const byEnqueuedTime = (steps) =>
  testPipeline(
    pipeline("app", (p) => steps(p.eventHub("in")).to(out())),
    { partitions: 4, now: NOON },
  );

test("1,200 events that arrive while the app is down are all counted", async () => {
  const run = byEnqueuedTime(windows);
  await run.deliver(series(4, () => 0));
  await run.advance("80s");
  for (let second = 0; second < 60; second++) {
    run.downtime("1s");
    run.send(series(20, () => 0));
  }
  await run.advance("5s");
  await run.deliver();
  await run.advance("80s");
  expect([totalOf(run), lettersOf(run)]).toEqual([1204, []]);
});

test("an idle app that gets an ordered hour within a second has none of it late", async () => {
  const run = story(windows, { partitions: 4 });
  await run.advance("2m");
  for (const partition of [0, 1, 2, 3]) {
    await run.deliver(
      series(3600, (i) => i - 3600),
      { partition },
    );
    await run.advance("250ms");
  }
  await run.advance("80s");
  expect([totalOf(run), lettersOf(run)]).toEqual([14_400, []]);
});

test("2,000 ordered events pass two windows, each after a shuffle", async () => {
  const run = story(SHAPES["two windows"], { partitions: 2 });
  await run.advance("2m");
  await run.deliver(series(2000, (i) => i));
  await run.finish();
  expect([totalOf(run), lettersOf(run)]).toEqual([2000, []]);
});

test("a mapAsync that fails for 20 minutes after a quiet spell makes nothing late", async () => {
  let isDown = false;
  const enrich = async (e) => {
    if (isDown) throw new Error("the service is down");
    return e;
  };
  const run = byEnqueuedTime((events) => windows(events.mapAsync(enrich, { retries: 0 })));
  await run.deliver(series(4, () => 0));
  await run.advance("2m");
  isDown = true;
  for (let step = 0; step < 240; step++) {
    run.send(series(2, () => 0));
    await expect(run.advance("5s")).rejects.toThrow("STEP_FAILED");
  }
  isDown = false;
  await run.advance("2m");
  expect([totalOf(run), lettersOf(run)]).toEqual([484, []]);
});

test("an event that is in its hub, unread, is not passed by a busy partition", async () => {
  const run = story(windows, { partitions: 2 });
  for (let t = 0; t < 300; t += 5) {
    await run.deliver([{ k: "a", t }], { partition: 0 });
    await run.advance("5s");
  }
  const outage = run.outage({ partition: 1 });
  run.send([{ k: "a", t: 301 }], { partition: 1 });
  for (let t = 300; t < 600; t += 5) await run.deliver([{ k: "a", t }], { partition: 0 });
  await run.advance("2m");
  expect(totalOf(run)).toBe(58);
  outage.end();
  await run.advance("2m");
  expect([totalOf(run), lettersOf(run)]).toEqual([121, []]);
});

test.each(["40s", "60s", "61s", "2m"])(
  "one event every %s, beside an empty partition, still closes windows as it goes",
  async (gap) => {
    const run = byEnqueuedTime(windows);
    for (let sent = 0; sent < 10; sent++) {
      await run.deliver([{ k: "a" }], { partition: 0 });
      await run.advance(gap);
    }
    expect(totalOf(run)).toBeGreaterThanOrEqual(8);
    expect(lettersOf(run)).toEqual([]);
  },
);

describe("sources with other timeouts", () => {
  const merged = (idleTimeout, otherTimeout) =>
    story(
      (events, p) => {
        const source = { eventTime: (e) => at(e.t), maxEarly: "1d", idleTimeout: otherTimeout };
        return windows(events.union(p.eventHub("other", source)));
      },
      { source: { idleTimeout } },
    );

  test("one that is never idle does not keep its silent peer from being left out", async () => {
    const run = merged("never", "1m");
    for (let t = 0; t < 100; t += 5) {
      await run.deliver([{ k: "a", t }], { hub: "in" });
      await run.advance("5s");
    }
    expect(totalOf(run)).toBe(18);
  });

  test("a silent one gets its own timeout afresh, however often the other wakes", async () => {
    const run = merged("10s", "2m");
    await run.advance("5m");
    for (let t = 0; t < 100; t += 20) {
      await run.deliver([{ k: "a", t: 1000 * t }], { hub: "in" });
      await run.advance("5s");
      run.downtime("15s");
    }
    await run.deliver([{ k: "a", t: 1 }], { hub: "other" });
    await run.finish();
    expect(lettersOf(run)).toEqual([]);
  });
});

test("idle time stops at the last row to emit, so history can come in instalments", async () => {
  const run = story(windows, { partitions: 2 });
  await run.deliver(series(10, (i) => i - 86_400));
  run.downtime("6h");
  await run.advance("10s");
  expect(totalOf(run)).toBe(10);
  await run.deliver(series(10, (i) => i + 10 - 86_400));
  await run.advance("2m");
  expect([totalOf(run), lettersOf(run)]).toEqual([20, []]);
});

test("a quiet hub's windows close though another hub keeps their shard busy", async () => {
  const app = pipeline("app", (p) => {
    for (const hub of ["quiet", "busy"]) {
      const keyed = p.eventHub(hub).keyBy(() => "a");
      keyed.window(tumbling("10s")).aggregate(`${hub} tens`, { n: count() }).to(out(hub));
    }
  });
  const run = testPipeline(app, { now: NOON });
  await run.deliver([{}], { hub: "quiet" });
  for (let second = 0; second < 70; second++) {
    await run.deliver([{}], { hub: "busy" });
    await run.advance("1s");
  }
  expect(run.rows("quiet")).toMatchObject([{ n: 1 }]);
});

test("windows close after a sender's last chunk has expired and been skipped", async () => {
  const run = story(windows, { options: { onDataLoss: "continue" } });
  await run.deliver([{ k: "a", t: 0 }]);
  const outage = run.outage({ hub: "app-shuffle-1" });
  await run.deliver([{ k: "a", t: 1 }]);
  run.expire({ hub: "app-shuffle-1" });
  outage.end();
  await run.advance("3m");
  expect([totalOf(run), lettersOf(run)]).toEqual([1, ["shuffle-1 DATA_LOSS"]]);
});

test("after a silence, what is too old for a later window is late at the first", async () => {
  const run = story(SHAPES["two windows"]);
  await run.deliver([{ k: "a", t: 1 }]);
  await run.advance("3m");
  await run.deliver([{ k: "a", t: 15 }]);
  await run.finish();
  expect(lettersOf(run)).toEqual(["tens LATE"]);
});

test("timers that a deployment adds to a step fire, though a partition is empty", async () => {
  const code = (handlers) =>
    pipeline("app", (p) => {
      windows(p.eventHub("other")).to(out("windows"));
      p.eventHub("in")
        .keyBy(() => "a")
        .process("alarms", handlers)
        .to(out());
    });
  const run = testPipeline(code({ onEvent: () => undefined }), { now: NOON, partitions: 2 });
  await run.advance("3m");
  run.restart(
    code({
      onEvent: (_, { setTimer, eventTime }) => void setTimer("soon", +eventTime + 5000),
      onTimer: ({ name }) => [name],
    }),
  );
  await run.deliver([{}], { hub: "in" });
  await run.advance("2m");
  expect(run.rows("out")).toEqual(["soon"]);
});

test.each(["windows", "two windows"])(
  "under a trigger interval, an empty partition does not cost %s another interval",
  async (name) => {
    const rowsEachMinute = async (partitions) => {
      const run = story(SHAPES[name], { partitions, options: { triggerInterval: "1m" } });
      const totals = [];
      for (let t = 0; t < 360; t += 5) {
        await run.deliver([{ k: "a", t }], { partition: 0 });
        await run.advance("5s");
        if (t > 120 && t % 60 === 5) totals.push(totalOf(run));
      }
      return totals;
    };
    const alone = await rowsEachMinute(1);
    expect(alone.at(-1)).toBeGreaterThan(40);
    expect(await rowsEachMinute(2)).toEqual(alone);
  },
);

test("a quiet step whose state has only to expire holds nobody back, and does expire it", async () => {
  const app = pipeline("app", (p) => {
    const source = { eventTime: (e) => at(e.t) };
    const counted = p
      .eventHub("old", source)
      .keyBy(() => "a")
      .process("seen", {
        initial: () => 0,
        onEvent: (_, context) => [{ k: `old ${++context.state}` }],
        ttl: "1h",
      });
    counted.to(out("counted"));
    windows(counted.union(p.eventHub("live", source))).to(out());
  });
  const run = testPipeline(app, { now: NOON });
  await run.deliver([{ t: -86_400 }], { hub: "old" });
  await run.deliver([{ k: "live", t: 0 }], { hub: "live" });
  await run.advance("2m");
  expect(run.rows("out").map(({ key }) => key)).toEqual(["old 1", "live"]);
  await run.advance("1h");
  await run.deliver([{ t: -86_399 }], { hub: "old" });
  expect(run.rows("counted")).toEqual([{ k: "old 1" }, { k: "old 1" }]);
});

test("a step that is added during a quiet spell, and one that is dropped, hold nothing open", async () => {
  const code = (names, options) =>
    pipeline(
      "app",
      (p) => {
        const keyed = p.eventHub("in").keyBy(() => "a");
        for (const name of names)
          keyed
            .window(tumbling("5m"))
            .aggregate(name, { n: count() })
            .to(out(`${name} rows`));
      },
      options,
    );
  const run = testPipeline(code(["kept", "dropped"]), { now: NOON, partitions: 3 });
  await run.deliver([{}], { partition: 0 });
  await run.advance("2m");
  run.restart(code(["kept", "added"], { discard: ["dropped", "dropped rows"] }));
  await run.deliver([{}], { partition: 1 });
  await run.advance("4m");
  expect([run.rows("kept rows"), run.rows("added rows")]).toMatchObject([[{ n: 2 }], [{ n: 1 }]]);
});
