import { avg, count, foreachBatch, pipeline, session, sum, tableSink, tumbling } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { all, START_MS, totals, World } from "./world.js";

const keyed = (p, partitioned = true) =>
  p.eventHub("in", { eventTime: (e) => e.at ?? START_MS }).keyBy(() => "a", { partitioned });
const app = (build, options) => pipeline("app", (p) => build(p).to(tableSink("Totals")), options);
const started = async (first, events) => {
  const run = testPipeline(first, { now: new Date(START_MS + 3_600_000) });
  await run.deliver(events);
  return run;
};
const TEN = [{ n: 4 }, { n: 6 }];

describe.each([true, false])("with partitioned: %s", (partitioned) => {
  const hourly = (size, keep = () => true) =>
    app((p) =>
      keyed(p, partitioned)
        .filter(keep)
        .window(tumbling(size))
        .aggregate("hourly", { total: sum((e) => e.n) }),
    );
  const fold = (name, options, pipelineOptions) =>
    app((p) => keyed(p, partitioned).fold(name, 0, (t, e) => t + e.n, options), pipelineOptions);

  test("a new filter keeps the state, and another window size is refused by name", async () => {
    const run = await started(hourly("1h"), TEN);
    run.restart(
      app((p) =>
        keyed(p, partitioned)
          .filter(() => true)
          .filter((e) => e.n < 100)
          .window(tumbling("60m"))
          .aggregate("hourly", { total: sum((e) => e.n) }),
      ),
    );
    await run.deliver([{ n: 5 }, { n: 500 }]);
    run.restart(hourly("2h"));
    await expect(run.deliver([{ n: 0 }])).rejects.toThrow(/PLAN_CHANGED.*"hourly".*1h.*2h/);
    run.restart(hourly("1h"));
    await run.finish();
    expect(run.rows()).toMatchObject([{ total: 15 }]);
  });

  test("a step that is gone stops the pipeline until it is renamed", async () => {
    const run = await started(fold("old"), TEN);
    run.restart(fold("new"));
    await expect(run.deliver([{ n: 5 }])).rejects.toThrow(/PLAN_CHANGED.*"old".*renamed.*discard/);
    run.restart(fold("new", {}, { renamed: { old: "new" } }));
    await run.deliver();
    run.restart(fold("new"));
    await run.deliver([{ n: 1 }]);
    expect(run.rows()).toEqual([{ key: "a", value: 16 }]);
  });

  test("a step that is discarded takes its state with it", async () => {
    const run = await started(fold("old"), TEN);
    run.restart(fold("new", {}, { discard: ["old"] }));
    await run.deliver([{ n: 5 }]);
    run.restart(fold("old", {}, { discard: ["new"] }));
    await run.deliver([{ n: 1 }]);
    expect(run.rows()).toEqual([{ key: "a", value: 1 }]);
  });

  test.each(["before-commit", "after-commit", "after-seal"])(
    "migrate takes effect once, with a crash %s",
    async (point) => {
      const run = testPipeline(fold("cents"), { snapshotEvery: 1, now: new Date(START_MS) });
      await run.deliver(TEN);
      run.restart(fold("cents", { version: 2, migrate: (euros, from) => euros * 100 + from }));
      run.crashOnce(point, { skip: partitioned ? 0 : 2 });
      await run.deliver([{ n: 5 }]);
      await run.restartAndRedeliver();
      expect(run.crashes).toBe(1);
      expect(run.rows()).toEqual([{ key: "a", value: 1006 }]);
    },
  );

  test("a stateful step can be added, and closes its windows with a partition that stays quiet", async () => {
    const withMinutes = pipeline("app", (p) => {
      const events = keyed(p, partitioned);
      events.fold("total", 0, (t, e) => t + e.n).to(tableSink("Totals"));
      events
        .window(tumbling("1m"))
        .aggregate("minutes", { events: count() })
        .to(tableSink("Minutes"));
    });
    const run = testPipeline(fold("total"), { partitions: 2, now: new Date(START_MS) });
    await run.deliver(TEN, { partition: 0 });
    await run.advance("10m");
    run.restart(withMinutes);
    await run.deliver([{ n: 5 }], { partition: 0 });
    await run.advance("10m");
    expect(run.rows("table:Totals")).toEqual([{ key: "a", value: 15 }]);
    expect(run.rows("table:Minutes")).toMatchObject([{ events: 1 }]);
  });

  test("rolling back past a version needs a migrate back, and loses nothing meanwhile", async () => {
    const run = await started(fold("total"), TEN);
    run.restart(fold("total", { version: 2, migrate: (euros) => euros * 100 }));
    await run.deliver([{ n: 500 }]);
    run.restart(fold("total"));
    await expect(run.deliver([{ n: 1 }])).rejects.toThrow(/STALE_CODE.*deploy version 3/);
    run.restart(fold("total", { version: 3, migrate: (cents) => cents / 100 }));
    await run.deliver();
    expect(run.rows()).toEqual([{ key: "a", value: 16 }]);
  });

  test("changing the stages needs a reset", async () => {
    const run = await started(fold("total"), TEN);
    run.restart(app((p) => keyed(p, !partitioned).fold("total", 0, (t, e) => t + e.n)));
    await expect(run.deliver(TEN)).rejects.toThrow(/PLAN_CHANGED.*stages.*onceflow reset/);
  });
});

test("records in the shuffle hub follow a step to its new name", async () => {
  const fold = (name, options) =>
    app((p) => keyed(p, false).fold(name, 0, (t, e) => t + e.n), options);
  const run = testPipeline(fold("old"), { now: new Date(START_MS) });
  run.crashOnce("after-shuffle-send");
  await run.deliver(TEN);
  run.restart(fold("new", { renamed: { old: "new" } }));
  await run.deliver([{ n: 5 }]);
  expect([run.crashes, run.rows()]).toEqual([1, [{ key: "a", value: 15 }]]);
});

test("an idle sender's word on a new step is kept by a receiver that still runs the old code", async () => {
  const version = (...names) =>
    pipeline("app", (p) => {
      const events = keyed(p, false);
      for (const name of names) {
        events
          .window(tumbling("1m"))
          .aggregate(name, { events: count() })
          .to(tableSink(name, { name: `${name} rows` }));
      }
    });
  const world = new World({ partitions: 2 });
  const shuffle = world.services.hub("app-shuffle-1");
  const pump = (instance) =>
    Promise.all(
      ["0", "1"].map((partition) =>
        instance.runtime.receive({ stage: "shuffle-1", partition }, shuffle.events(partition)),
      ),
    );
  const old = world.instance(version("First"));
  await old.tickAfter();
  await old.tickAfter(120_000);
  await pump(old);

  const next = world.instance(version("First", "Second"));
  await next.runtime.drain({ stage: "in", partition: "1" });
  await pump(old);
  world.send(1, { at: world.clock.now() });
  await next.receive(0, 0);
  for (let minute = 0; minute < 5; minute++) await next.tickAfter(60_000).then(() => pump(next));
  expect(await all(world.services.table("Second").query())).toMatchObject([
    { cells: { events: 1 } },
  ]);
});

describe("changing a step's aggregates", () => {
  const total = sum((e) => e.n);
  const keep = { version: 2, migrate: (stored) => stored };

  describe.each([
    ["no window", (stream) => stream],
    ["tumbling windows", (stream) => stream.window(tumbling("1h"))],
    ["sessions", (stream) => stream.window(session("1h"))],
  ])("with %s", (_, windowed) => {
    const columns = (aggregates, options) =>
      app((p) => windowed(keyed(p)).aggregate("totals", aggregates, options));
    async function deployed(aggregates, options) {
      const run = await started(columns({ total, events: count() }), TEN);
      run.restart(columns(aggregates, options));
      await run.deliver([{ n: 5 }]);
      await run.finish();
      return run.rows();
    }

    test("reordering them needs nothing", async () => {
      expect(await deployed({ events: count(), total })).toMatchObject([{ events: 3, total: 15 }]);
    });

    test("adding one needs a version and a migrate, and it starts empty", async () => {
      const more = { total, added: count() };
      await expect(deployed(more)).rejects.toThrow(/PLAN_CHANGED.*"totals".*version: 2/);
      await expect(deployed(more, { version: 2 })).rejects.toThrow(/PLAN_CHANGED.*no migrate/);
      expect(await deployed(more, keep)).toMatchObject([{ total: 15, added: 1 }]);
    });

    test("one cannot inherit another kind's accumulator", async () => {
      await expect(deployed({ total: avg((e) => e.n) }, keep)).rejects.toThrow(
        /"total" is now another/,
      );
    });

    test("a migrate that throws or returns nothing stops the shard", async () => {
      const throws = () => JSON.parse("{");
      await expect(deployed({ total }, { version: 2, migrate: throws })).rejects.toThrow(
        /migrate of step "totals" failed/,
      );
      await expect(deployed({ total }, { version: 2, migrate() {} })).rejects.toThrow(
        /returned nothing/,
      );
    });
  });
});

test("process keeps its timers through a migration", async () => {
  const alarm = (more) =>
    app((p) =>
      keyed(p).process("alarm", {
        onEvent(event, context) {
          context.state = event.n;
          context.setTimer("later", START_MS + 1000);
        },
        onTimer: (_, { state }) => [{ state }],
        ...more,
      }),
    );
  const run = await started(alarm(), [{ n: 7 }]);
  run.restart(alarm({ version: 2, migrate: (n) => ({ n }) }));
  await run.finish();
  expect(run.rows()).toEqual([{ state: { n: 7 } }]);
});

test("a join migrates its waiting events by side", async () => {
  const joined = (more) =>
    app((p) => {
      const events = keyed(p);
      const right = events.filter((e) => e.isRight);
      return events.filter((e) => !e.isRight).join("pairs", right, { within: "1m", ...more });
    });
  const run = await started(joined(), [{ n: 1 }]);
  run.restart(joined({ version: 2, migrate: (event, _, side) => ({ ...event, side }) }));
  await run.deliver([{ isRight: true }]);
  expect(run.rows()).toEqual([
    { key: "a", left: { n: 1, side: "left" }, right: { isRight: true } },
  ]);
});

describe("a deployment between commit and delivery", () => {
  async function committedButUndelivered() {
    const world = new World();
    const written = [];
    const version = (factor, name, options) =>
      pipeline(
        "app",
        (p) =>
          p
            .eventHub("in")
            .map((e) => e.n * factor)
            .to(foreachBatch((rows) => written.push(...rows.map((row) => row.value)), { name })),
        options,
      );
    world.send(3);
    const old = world.instance(version(10, "out"));
    old.intercept(/^blob.append/, async (call) => {
      await call();
      old.fail(/./);
      throw new Error("killed");
    });
    await expect(old.receive(0, 1)).rejects.toThrow("the service is down");
    expect(await world.records()).toMatchObject([{ kind: "batch", head: { position: 1 } }]);
    expect(written).toEqual([]);
    return { world, written, deploy: (...args) => world.instance(version(...args)).receive(0, 2) };
  }

  test("delivers what the old code computed, then runs the new", async () => {
    const { written, deploy } = await committedButUndelivered();
    await deploy(1000, "out");
    expect(written).toEqual([0, 10, 2000]);
  });

  test("stops if the sink is gone, until it is renamed", async () => {
    const { written, deploy } = await committedButUndelivered();
    await expect(deploy(1000, "other")).rejects.toThrow(/PLAN_CHANGED.*sink "out"/);
    await deploy(1000, "other", { renamed: { out: "other" } });
    expect(written).toEqual([0, 10, 2000]);
  });

  test("stops if the sink's name now belongs to another kind of sink", async () => {
    const { world } = await committedButUndelivered();
    const table = pipeline("app", (p) => p.eventHub("in").to(tableSink("Rows", { name: "out" })));
    await expect(world.instance(table).receive(0, 2)).rejects.toThrow(
      /PLAN_CHANGED.*"out".*another kind/,
    );
  });

  test("drops the rows of a sink that is explicitly discarded", async () => {
    const { written, deploy } = await committedButUndelivered();
    await deploy(1000, "other", { discard: ["out"] });
    expect(written).toEqual([2000]);
  });
});

describe("old and new code together", () => {
  async function overlapping() {
    const world = new World();
    const audited = new Map();
    const withAudit = pipeline("app", (p) => {
      const events = p.eventHub("in");
      events.to(foreachBatch((rows) => rows.forEach((row) => audited.set(row.uid, row.value.n))));
      events
        .keyBy(() => "a", { partitioned: true })
        .aggregate("totals", { events: count(), total: sum((e) => e.n) })
        .to(tableSink("Totals"));
    });
    const [old, idleOld] = [world.instance(totals()), world.instance(totals())];
    world.clock.advance(1000);
    const next = world.instance(withAudit);
    world.send(5);
    await old.receive(0, 0);
    await next.receive(1, 1);
    return { world, old, idleOld, next, audited };
  }

  test("the old code refuses to append, so the new sink misses nothing", async () => {
    const { world, old, next, audited } = await overlapping();
    await expect(old.receive(2, 2)).rejects.toThrow("STALE_CODE");
    world.clock.advance(3_600_000);
    await expect(old.receive(2, 2)).rejects.toThrow("STALE_CODE");
    await next.receive(2, 4);
    expect([...audited.values()]).toEqual([1, 2, 3, 4]);
    expect((await world.total()).events).toBe(5);
  });

  test("an old instance that is first invoked after the new code does not displace it", async () => {
    const { idleOld, next, audited } = await overlapping();
    await expect(idleOld.receive(2, 2)).rejects.toThrow("STALE_CODE");
    await next.receive(2, 2);
    expect([...audited.values()]).toEqual([1, 2]);
  });

  test("starting the old code again rolls back, and revives its other instances", async () => {
    const { world, old, next } = await overlapping();
    await next.runtime.close();
    await world.instance(totals()).receive(2, 2);
    await old.receive(3, 4);
    expect(await world.total()).toEqual({ events: 5, total: 10 });
  });

  test("a tool with other code is refused, and does not displace the app", async () => {
    const { world, next } = await overlapping();
    await expect(world.instance(totals(), { isTool: true }).receive(2, 2)).rejects.toThrow(
      /PLAN_CHANGED.*differs from the deployed code/,
    );
    await next.receive(2, 2);
  });
});
