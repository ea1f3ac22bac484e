import { count, session, tumbling } from "onceflow";
import { afterEach, expect, test, vi } from "vitest";
import { at, lettersOf, out, story } from "../support/stories.js";

const counted = (events, windows) =>
  events
    .keyBy((e) => e.k ?? "a")
    .window(windows)
    .aggregate("w", { n: count() });
const times = (events) => events.map((_, { eventTime }) => eventTime.toISOString());

afterEach(() => void vi.unstubAllEnvs());

test("one event dated a day ahead closes nobody's window", async () => {
  const run = story((events) => counted(events, tumbling("1m")), { source: { maxEarly: "5m" } });
  await run.deliver([{ t: 86_400 }, ...Array.from({ length: 10 }, (_, t) => ({ t }))]);
  await run.finish();
  expect(run.rows()).toMatchObject([{ n: 10 }]);
  expect(lettersOf(run)).toEqual(["in TOO_EARLY"]);
});

const orders = [0, 50, 100].flatMap((first, _, all) => {
  const rest = all.filter((t) => t !== first);
  return [rest, rest.toReversed()].map((others) => [first, ...others]);
});

test.each(orders)("times %i, %i and %i make one session, and no stale row", async (...order) => {
  for (const emit of ["append", "complete"]) {
    const run = story(
      (events) =>
        events
          .keyBy(() => "a")
          .window(session("60s"))
          .aggregate("w", { n: count() }, { emit }),
      { source: { watermarkDelay: "100s" }, batchSize: 1 },
    );
    await run.deliver(order.map((t) => ({ t })));
    await run.finish();
    expect(run.rows()).toEqual([{ key: "a", windowStart: at(0), windowEnd: at(160), n: 3 }]);
  }
});

test("after a crash, another key's event fires a window and a timer, once each", async () => {
  const run = story((events) => {
    const onEvent = (e, context) => context.setTimer("due", at(e.t + 30));
    const onTimer = (timer, { key }) => [[key, timer.time]];
    const keyed = events.keyBy((e) => e.k);
    keyed.process("p", { onEvent, onTimer }).to(out("timers"));
    return counted(events, tumbling("1m"));
  });
  await run.deliver([{ k: "a", t: 0 }]);
  run.restart();
  await run.deliver([{ k: "b", t: 90 }]);
  await run.restartAndRedeliver();
  expect(run.rows("out")).toMatchObject([{ key: "a", n: 1 }]);
  expect(run.rows("timers")).toEqual([["a", at(30)]]);
});

test.each([
  ["2026-03-28T23:00Z", 23],
  ["2026-10-24T22:00Z", 25],
])("the Copenhagen day from %s has %i hours", async (midnight, hours) => {
  const run = story(
    (events) => counted(events, tumbling("1d", { timeZone: "Europe/Copenhagen" })),
    {
      source: { eventTime: (e) => Date.parse(midnight) + e.hour * 3_600_000 },
      now: new Date("2027-01-01"),
    },
  );
  await run.deliver(Array.from({ length: 30 }, (_, hour) => ({ hour: hour - 1 })));
  await run.finish();
  expect(run.rows().map(({ n }) => n)).toEqual([1, hours, 29 - hours]);
});

test.each(["UTC", "Asia/Kathmandu", "America/Los_Angeles"])(
  "every spelling is the same instant under TZ=%s",
  async (zone) => {
    vi.stubEnv("TZ", zone);
    const spellings = [
      ...["2001-01-31T06:02:00.0000001Z", "2001-01-31 06:02:00Z", "2001-01-31T06:02:00"],
      ...["2001-01-31T07:02:00+01:00", "Wed, 31 Jan 2001 06:02:00 GMT", "2001/01/31 06:02"],
      ...[980920920, 980920920e3, 980920920e6],
    ];
    const run = story(times, { source: { eventTime: (e) => e.at } });
    await run.deliver(spellings.map((at) => ({ at })));
    expect(new Date(980920920e3).getHours() === 6).toBe(zone === "UTC");
    expect(run.rows()).toEqual(spellings.map(() => "2001-01-31T06:02:00.000Z"));
  },
);

test("unreadable times are dead letters that name the cause", async () => {
  const events = ["", null, "10/11/2023 13:26:34"].map((at) => ({ at }));
  const run = story(times, { source: { eventTime: (e) => e.at } });
  await run.deliver(events);
  expect(run.deadLetters()).toMatchObject(
    [/empty/, /null/, /timeFormat/].map((cause) => ({
      code: "BAD_EVENT_TIME",
      reason: expect.stringMatching(cause),
    })),
  );

  const source = { eventTime: (e) => e.at, timeFormat: "dd/MM/yyyy HH:mm:ss" };
  const stated = story(times, { source });
  await stated.deliver(events);
  expect(stated.rows()).toEqual(["2023-11-10T13:26:34.000Z"]);
});

test.each([1, 1000])("updated rows are on time for dedupe, in batches of %i", async (batchSize) => {
  for (const partitioned of [true, false]) {
    const run = story(
      (events) =>
        events
          .keyBy((e) => e.k, { partitioned: true })
          .aggregate("totals", { n: count() })
          .keyBy((row) => row.key, { partitioned })
          .dedupe("once", { within: "1h" }),
      { batchSize },
    );
    await run.deliver(["a", "b", "c", "b", "d"].map((k, t) => ({ k, t })));
    expect(lettersOf(run)).toEqual([]);
    expect(run.rows().map(({ key }) => key)).toEqual(["a", "b", "c", "d"]);
  }
});
