import * as of from "onceflow";
import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import { at, lettersOf, NOON, out, story } from "../../support/stories.js";

const byKey = (events) => events.keyBy((e) => e.key ?? "k");
const slow = { watermarkDelay: "1h" };
const seconds = (...times) => times.map((t) => ({ t }));

async function rowsOf(run, events) {
  await run.deliver(events);
  await run.finish();
  return run.rows();
}

test("an event waits until the watermark is past it, or its hub is idle", async () => {
  const run = story((events) => byKey(events).inOrder("o"), { source: { watermarkDelay: "5s" } });
  await run.deliver(seconds(2, 0, 5));
  await run.advance("20s");
  expect(run.rows()).toEqual([]);
  await run.deliver(seconds(0, 6));
  await run.advance("20s");
  expect(run.rows()).toEqual(seconds(0, 0));
  await run.advance("2m");
  expect(run.rows()).toEqual(seconds(0, 0, 2, 5, 6));
});

test("ties go by partition as a number, then by sequence number and position", async () => {
  const spread = (events) => events.flatMap((e) => e.ids.map((id) => ({ id })));
  const run = story((events) => byKey(spread(events)).inOrder("o"), { partitions: 11 });
  const dozen = Array.from({ length: 12 }, (_, id) => id);
  await run.deliver([{ ids: [14] }], { partition: 10 });
  await run.deliver([{ ids: dozen }, [{ ids: [12] }, { ids: [13] }]], { partition: 2 });
  await run.finish();
  expect(run.rows().map(({ id }) => id)).toEqual([...dozen, 12, 13, 14]);
});

test.each([1, 1000])("rows that a step made keep their order, in batches of %d", async (size) => {
  const many = (from) => Array.from({ length: 40 }, (_, index) => from + index);
  const handlers = {
    onEvent: (e, context) => (context.setTimer("t", at(9)), many(40 * e.t)),
    onTimer: () => many(80),
  };
  const run = story((events) => byKey(events).process("p", handlers).inOrder("o"), {
    source: slow,
    batchSize: size,
  });
  expect(await rowsOf(run, seconds(1, 0))).toEqual([...many(0), ...many(40), ...many(80)]);
});

test("three changes within a millisecond keep their order, on two partitions", async () => {
  const change = (status, digits) => ({ status, at: `2026-03-01T12:00:00.${digits}Z` });
  const status = (e) => e.status;
  const ends = { first: of.first(status), last: of.last(status) };
  const app = of.pipeline("app", (p) => {
    const changes = byKey(p.eventHub("in", { eventTime: (e) => e.at }));
    changes.aggregate("running", ends).to(out("ends"));
    changes.window(of.session("1s")).aggregate("sessions", ends).to(out("session"));
    changes.inOrder("o").map(status).to(out("ordered"));
  });
  const run = testPipeline(app, { partitions: 2, now: NOON });
  await run.deliver([change("shipped", "120900")], { partition: 0 });
  await run.deliver([change("paid", "120400"), change("placed", "120100")], { partition: 1 });
  await run.finish();
  expect(run.rows("ends").at(-1)).toEqual({ key: "k", first: "placed", last: "shipped" });
  expect(run.rows("session")).toMatchObject([{ first: "placed", last: "shipped" }]);
  expect(run.rows("ordered")).toEqual(["placed", "paid", "shipped"]);
});

test("first and last go on from an accumulator that has no finer digits", () => {
  const { builtIn: first } = of.first().definition;
  const { builtIn: last } = of.last().definition;
  expect(first.add([5, "stored"], "new", 5, 1)).toEqual([5, "stored"]);
  expect(last.add([5, "stored"], "new", 5, 0)).toEqual([5, "new"]);
  expect(last.merge([5, "finer", 1], [5, "stored"])).toEqual([5, "finer", 1]);
  expect(first.merge([5, "finer", 1], [5, "stored"])).toEqual([5, "stored"]);
});

const OVER_A_MINUTE = {
  trailing: (events, columns, more) => events.trailing("s", columns, { within: "1m", ...more }),
  sliding: (events, columns, more) => events.window(of.sliding("1m")).aggregate("s", columns, more),
};
const bothSteps = test.each(Object.entries(OVER_A_MINUTE));

bothSteps("%s: a refused event leaves no trace", async (_, stepOf) => {
  const picky = of.aggregator({
    initial: () => 0,
    add(n, e) {
      if (e.isBad) throw new Error("no");
      return n + 1;
    },
  });
  const columns = { n: of.count(), total: of.sum((e) => e.x), most: of.max((e) => e.y), picky };
  const run = story((events) => stepOf(byKey(events), columns), { source: slow });
  const rows = await rowsOf(run, [
    { t: 0, x: 1, y: 1 },
    ...seconds(...Array(30).fill(1)),
    { t: 2, x: "text" },
    { t: 3, isBad: true },
    { t: 4, x: 10, y: "text" },
    { t: 5, x: 2, y: 2 },
    { t: 99, y: "text is fine once the numbers have left" },
  ]);
  expect(lettersOf(run).sort()).toEqual(["s BAD_VALUE", "s BAD_VALUE", "s CALLBACK_THREW"]);
  expect(rows.find(({ most }) => most === 2)).toMatchObject({ n: 32, total: 3, picky: 32 });
  expect(rows.at(-1).most).toMatch(/^text is fine/);
});

bothSteps("%s: a merge that throws costs only the rows that need it", async (_, stepOf) => {
  const total = of.aggregator({
    initial: () => 0,
    add: (sum, e) => sum + e.x,
    merge(earlier, later) {
      if (earlier + later > 10) throw new Error("too much");
      return earlier + later;
    },
  });
  const run = story((events) => stepOf(byKey(events), { total }));
  const events = [6, 7, 1].map((x, index) => ({ t: [0, 30, 200][index], x }));
  const totals = (await rowsOf(run, events)).map((row) => row.total);
  expect([totals[0], totals.at(-1)]).toEqual([6, 1]);
  expect(lettersOf(run)).toEqual(["s CALLBACK_THREW"]);
});

const appOf = (steps) =>
  of.pipeline("app", (p) => {
    const source = { eventTime: (e) => at(e.t), watermarkDelay: "10s", maxEarly: "1d" };
    steps(p.eventHub("in", source).keyBy(() => "k", { partitioned: true })).to(out());
  });

async function acrossDeployment(before, after, earlier, later) {
  const run = testPipeline(appOf(before), { now: NOON, partitions: 1 });
  await run.deliver(earlier);
  run.restart(appOf(after));
  return rowsOf(run, later);
}

bothSteps("%s: migrate reaches every event's accumulators", async (name, stepOf) => {
  const earlier = Array.from({ length: 200 }, (_, index) => ({ t: index / 10, x: 1 }));
  const migrate = (stored, _, part) =>
    part === "event" ? { ...stored, isMigrated: true } : { ...stored, n: 2 * stored.n };
  const total = of.sum((e) => e.x);
  const rows = await acrossDeployment(
    (events) => stepOf(events, { n: of.count(), total, gone: of.count() }),
    (events) =>
      stepOf(
        events,
        { added: of.count(), also: of.count(), n: of.count(), total },
        { version: 2, migrate },
      ),
    earlier,
    [{ t: 30, x: 5 }],
  );
  expect(rows.find(({ added }) => added === 1)).toMatchObject({ n: 401, total: 205 });
  if (name === "trailing") expect(rows.at(-2).event.isMigrated).toBe(true);
});

test("migrate reaches the events that inOrder and lag keep", async () => {
  const upgrade = { version: 2, migrate: ({ t }) => ({ second: t }) };
  const rows = await acrossDeployment(
    (events) => events.lag("s", { within: "1m" }),
    (events) => events.lag("s", { within: "1m", ...upgrade }),
    seconds(0, 20),
    [],
  );
  expect(rows.at(-1)).toEqual({ key: "k", event: { second: 20 }, previous: { second: 0 } });
  const ordered = await acrossDeployment(
    (events) => events.inOrder("s"),
    (events) => events.inOrder("s", upgrade),
    seconds(0, 20),
    [],
  );
  expect(ordered).toEqual([{ t: 0 }, { second: 20 }]);
});

test("a step that changes a row changes no later row", async () => {
  const spoil = (row) => {
    const seen = row.previous?.t ?? null;
    for (const event of [row.event, row.previous]) if (event) event.t = -1;
    return seen;
  };
  const options = { within: "1m", when: (e) => e.t === 0 };
  const run = story((events) => byKey(events).lag("s", options).map(spoil));
  expect(await rowsOf(run, seconds(0, 1, 2))).toEqual([null, 0, 0]);
});

test("a sliding window needs no key", async () => {
  const run = story((events) => events.window(of.sliding("10s")).aggregate("s", { n: of.count() }));
  expect(await rowsOf(run, seconds(0, 4))).toEqual([
    { windowStart: at(-10), windowEnd: at(0), n: 1 },
    { windowStart: at(-6), windowEnd: at(4), n: 2 },
    { windowStart: at(0), windowEnd: at(10), n: 1 },
  ]);
});

const n = { n: of.count() };
test.each([
  [(e) => e.inOrder("s"), "Call keyBy first"],
  [(e) => byKey(e).inOrder("s", { within: 1 }), 'no option "within"'],
  [(e) => byKey(e).lag("s"), "give a bound"],
  [(e) => byKey(e).lag("s", { within: 1, back: 0 }), "from 1 to 1000"],
  [(e) => byKey(e).lag("s", { within: 1, when: async () => true }), "cannot be async"],
  [(e) => byKey(e).trailing("s", n, { within: 1, back: 2 }), 'no option "back"'],
  [(e) => byKey(e).trailing("s", { event: of.count() }, { within: 1 }), 'named "event"'],
  [(e) => byKey(e).aggregate("a", n).inOrder("s"), "its input"],
  [(e) => e.window(of.sliding(0)), "sliding's size"],
  [(e) => e.window(of.sliding(1)).aggregate("s", n, { emit: "update" }), "is final"],
  [(e) => e.window(of.sliding(1)).aggregate("s", n, { lateness: 1 }), "no lateness"],
])("%s is refused", (steps, words) => expect(() => story(steps)).toThrow(words));
