import { count, foreachBatch, pipeline, sum, tumbling } from "onceflow";
import { crashPoints, testPipeline } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { Quarantine } from "../../src/engine/claims/quarantine.js";
import { ManualClock } from "../../src/testing/manual-clock.js";
import { changesOut } from "../support/changes.js";
import { at, NOON, out } from "../support/stories.js";

const times = (length, make) => Array.from({ length }, (_, index) => make(index));

/** `steps` gets a function that ends the process there and then, as running out of memory would. */
function deadly(steps, { options, sink = () => out(), ...kit } = {}) {
  const job = { deaths: 0, isFixed: false };
  let isDead = false;
  const die = () => {
    if (job.isFixed || isDead) return;
    isDead = true;
    job.deaths++;
    job.run.restart();
  };
  const source = { eventTime: (e) => at(e.t ?? 0), maxEarly: "1d" };
  const app = pipeline("app", (p) => steps(p.eventHub("in", source), die).to(sink(die)), options);
  job.run = testPipeline(app, { now: NOON, batchSize: 10_000, ...kit });
  /** Starts one process after another until one lives. */
  job.deliver = async (events = []) => {
    job.run.send(events);
    do {
      isDead = false;
      await job.run.deliver();
      for (let ticks = options?.triggerInterval ? 26 : 0; ticks > 0 && !isDead; ticks--)
        await job.run.advance("5s");
      if (job.deaths > 30) throw new Error("it goes on dying");
    } while (isDead);
  };
  return job;
}

const killer = (die) => (e) => (e.kills && die(), e);
const eventsWith = (length, ...killers) =>
  times(length, (n) => ({ n, ...(killers.includes(n) && { kills: true }) }));
const byKey = (events, partitioned) => events.keyBy((e) => e.n % 7, { partitioned });
const eachEvent = (die) => ({ onEvent: (e) => [killer(die)(e)] });

describe("an event that kills the process", () => {
  const PLACES = {
    "in a map": [(events, die) => events.map(killer(die)), "in"],
    "in a step before any shuffle": [
      (events, die) => byKey(events, true).process("each", eachEvent(die)),
      "in",
    ],
    "beyond a shuffle": [(events, die) => byKey(events).process("each", eachEvent(die)), "each"],
  };
  const cases = Object.entries(PLACES).flatMap(([name, place]) =>
    [{}, { log: "offsets" }, { triggerInterval: "1m", maxBatchEvents: 500 }].map((options) => [
      name,
      options,
      ...place,
    ]),
  );

  test.each(cases)(
    "%s, under %j, is set aside within ten restarts, with its way back",
    async (_, options, steps, step) => {
      const job = deadly(steps, { options, batchSize: options.triggerInterval ? 100 : 10_000 });
      await job.deliver(eventsWith(1, -1));
      await job.deliver(eventsWith(3000, 2345));
      await job.deliver();
      expect(job.deaths).toBeLessThanOrEqual(10);
      expect(job.run.deadLetters()).toMatchObject([
        { code: "KILLS_PROCESS", uid: "in/0/2346", step, reentry: {} },
      ]);
      expect(job.run.rows()).toHaveLength(3000);
      expect(job.run.rows().filter((row) => row.kills)).toEqual([]);
    },
  );

  test("is found as surely as the next one, first or last in its batch", async () => {
    const job = deadly((events, die) => events.map(killer(die)));
    await job.deliver(eventsWith(600, 0, 1, 599));
    expect(job.run.deadLetters().map(({ uid }) => uid)).toEqual(["in/0/0", "in/0/1", "in/0/599"]);
    expect(job.deaths).toBeLessThanOrEqual(30);
    expect(job.run.rows()).toHaveLength(597);
  });

  test.each([
    ["its old version leaves", (row) => row.total > 50, 1],
    ["its old version stays, if a later step dies of its leaving too", (row) => row.total !== 6, 6],
  ])("as a change beyond a shuffle: %s", async (_, isDeadly, total) => {
    const steps = (events, die) =>
      events
        .keyBy((e) => e.k, { partitioned: true })
        .latest("rows")
        .keyBy(() => "all")
        .aggregate("totals", { total: sum((e) => e.v) })
        .map((row) => (isDeadly(row) && die(), row.total));
    const job = deadly(steps, { sink: () => changesOut() });
    await job.deliver([
      { k: "a", v: 5 },
      { k: "b", v: 1 },
    ]);
    await job.deliver([{ k: "a", v: 100 }]);
    expect(job.run.deadLetters()).toMatchObject([{ code: "KILLS_PROCESS", value: { v: 100 } }]);
    expect(job.run.rows()).toEqual([total]);
  });

  test("leaves batches as large as before", async () => {
    const sizes = [];
    const job = deadly((events, die) => events.map(killer(die)), {
      sink: () => foreachBatch((rows, { isReplay }) => isReplay || sizes.push(rows.length)),
    });
    await job.deliver(eventsWith(2000, 3));
    expect(sizes).toEqual([1, 1, 1, 1996]);
  });

  test('halts its shard by name under onError: "halt", until a new process can take it', async () => {
    const job = deadly((events, die) => events.map(killer(die)), { options: { onError: "halt" } });
    const halted = /HALTED.*refused in\/0\/50 \(KILLS_PROCESS/;
    await expect(job.deliver(eventsWith(100, 50))).rejects.toThrow(halted);
    const { deaths } = job;
    await expect(job.deliver()).rejects.toThrow(halted);
    expect([job.deaths, job.run.rows().length]).toEqual([deaths, 50]);

    // The same code gets one more try, and then has to wait for another.
    for (const expected of [deaths + 1, deaths + 1]) {
      job.run.downtime("1s");
      await expect(job.deliver()).rejects.toThrow(halted);
      expect(job.deaths).toBe(expected);
    }
    job.isFixed = true;
    job.run.downtime("1m");
    await job.deliver();
    expect([job.run.rows().length, job.run.deadLetters()]).toEqual([100, []]);
  });
});

describe.each([true, false])(
  "with partitioned: %s, the event that only brings it due is not blamed for",
  (partitioned) => {
    const events = [...times(500, (n) => ({ n })), { n: 500, t: 100 }, { n: 501, t: 101 }];
    const keyed = (stream) => stream.keyBy((e) => e.n, { partitioned });

    test("a timer that kills", async () => {
      const job = deadly((stream, die) =>
        keyed(stream).process("alarms", {
          onEvent: (e, { setTimer }) => (e.t ? [e.n] : setTimer("alarm", at(30))),
          onTimer: (_, { key }) => (key === 333 && die(), [key]),
        }),
      );
      await job.deliver(events);
      expect(job.deaths).toBeLessThanOrEqual(10);
      expect(job.run.deadLetters()).toMatchObject([
        { code: "KILLS_PROCESS", step: "alarms", key: 333, value: { name: "alarm" } },
      ]);
      expect(job.run.rows()).toHaveLength(501);
    });

    test("a window's row that kills a later step", async () => {
      const job = deadly((stream, die) =>
        keyed(stream)
          .window(tumbling("1m"))
          .aggregate("minutes", { n: count() })
          .map((row) => (row.key === 333 && die(), row)),
      );
      await job.deliver(events);
      await job.run.finish();
      expect(job.deaths).toBeLessThanOrEqual(10);
      expect(job.run.deadLetters()).toMatchObject([
        { code: "KILLS_PROCESS", step: "minutes", key: 333 },
      ]);
      expect(job.run.rows()).toHaveLength(501);
    });
  },
);

test("a batch that kills only by its size gets through in smaller ones, with nothing blamed", async () => {
  const job = deadly((events, die) =>
    events.mapBatch((rows) => (rows.length > 300 && die(), rows)),
  );
  await job.deliver(eventsWith(2000));
  expect([job.deaths, job.run.rows().length, job.run.deadLetters()]).toEqual([2, 2000, []]);
});

test("a sink whose write kills halts its shard by name, and loses nothing", async () => {
  const written = [];
  const sink = (die) =>
    foreachBatch((rows) => (die(), job.isFixed && written.push(rows.length)), { name: "own" });
  const job = deadly((events) => events, { sink });
  await expect(job.deliver(eventsWith(5))).rejects.toThrow(/HALTED.*sink "own" wrote batch 1/);
  expect(job.deaths).toBeLessThanOrEqual(10);
  job.isFixed = true;
  job.run.downtime("1s");
  await job.deliver();
  expect(written).toEqual([5]);
});

test.each(crashPoints.slice(0, 2))("thirty kills in a row at %s blame nothing", async (point) => {
  const { run } = deadly((events) => events);
  for (let kills = 0; kills < 30; kills++) {
    run.crashOnce(point);
    await run.deliver(eventsWith(1));
  }
  await run.deliver();
  expect([run.crashes, run.rows().length, run.deadLetters()]).toEqual([30, 30, []]);
});

test("an event that kills seven times, and then does not, is not blamed", async () => {
  const job = deadly((events, die) => events.map((e) => (job.deaths < 7 && die(), e)));
  await job.deliver(eventsWith(1));
  expect([job.deaths, job.run.rows().length, job.run.deadLetters()]).toEqual([7, 1, []]);
});

test("suspect work runs with no other work in the process", async () => {
  const quarantine = new Quarantine();
  const order = [];
  const work = (name) => async () => {
    order.push(`${name} begins`);
    await new Promise(setImmediate);
    order.push(`${name} ends`);
  };
  const clock = new ManualClock(0);
  await Promise.all([
    quarantine.beside(work("a")),
    quarantine.beside(work("b")),
    quarantine.alone(clock, work("suspect")),
    quarantine.beside(work("c")),
  ]);
  expect(order).toEqual([
    "a begins",
    "b begins",
    "a ends",
    "b ends",
    "suspect begins",
    "suspect ends",
    "c begins",
    "c ends",
  ]);
});
