import { expect, test } from "vitest";
import { at, lettersOf, NOON, story } from "../support/stories.js";

const processing = (handlers, options?) =>
  story((events) => events.keyBy((e) => e.k ?? "a").process("p", handlers), options);
const after = (now, seconds) => now.getTime() + seconds * 1000;
const never = { source: { idleTimeout: "never" } };

const silenceAlarm = {
  initial: () => 0,
  onEvent(_, context) {
    context.state++;
    context.setClockTimer("silent", after(context.now, 30));
  },
  onTimer: ({ kind }, { key, state, now }) => [[key, kind, state, (now - NOON) / 1000]],
};

test.each([false, true])("a clock timer fires once, with no event (restart: %s)", async (stops) => {
  const run = processing(silenceAlarm, never);
  await run.deliver([{ k: "a" }, { k: "b" }]);
  await run.advance("20s");
  await run.deliver([{ k: "b" }]);
  if (stops) run.restart();
  await run.advance("2m");
  expect(run.rows()).toEqual([
    ["a", "clock", 1, 30],
    ["b", "clock", 2, 50],
  ]);
});

test("a key with a clock timer keeps its state from one batch to the next", async () => {
  const run = processing(silenceAlarm, { ...never, batchSize: 1 });
  await run.deliver([{}, {}, {}]);
  await run.advance("1m");
  expect(run.rows()).toEqual([["a", "clock", 3, 30]]);
});

test("a clock timer can set itself again, and can be cleared", async () => {
  const run = processing({
    onEvent: (e, { now, clearTimer, setClockTimer }) =>
      e.stop ? clearTimer("beat") : setClockTimer("beat", after(now, 10)),
    onTimer({ time }, context) {
      context.setClockTimer("beat", after(time, 10));
      return [time];
    },
  });
  await run.deliver([{}]);
  await run.advance("35s");
  await run.deliver([{ stop: true }]);
  await run.advance("1m");
  expect(run.rows()).toEqual([10, 20, 30].map(at));
});

test("an event-time timer that a clock timer sets behind the watermark fires at once", async () => {
  const handlers = {
    onEvent: (_, context) => context.setClockTimer("clock", after(context.now, 10)),
    onTimer: ({ name }, context) => (name === "clock" ? context.setTimer("past", at(0)) : [name]),
  };
  const run = processing(handlers, never);
  await run.deliver([{ t: 5 }]);
  await run.advance("20s");
  expect(run.rows()).toEqual(["past"]);
});

test("silence fires event-time timers and ends a time to live", async () => {
  const run = processing({
    initial: () => 0,
    onEvent: (e, context) => (context.setTimer("due", at(e.t + 90)), [++context.state]),
    onTimer: ({ name }) => [name],
    ttl: "3m",
  });
  await run.deliver([{ t: 0 }, { t: 0 }]);
  await run.advance("5m");
  await run.deliver([{ t: 300 }]);
  expect(run.rows()).toEqual([1, 2, "due", 1]);
});

test.each([0, "1m"])("timers repeat to the end of the input (interval %s)", async (interval) => {
  const run = story(
    (events) =>
      events
        .filter((e) => e.t === 0)
        .keyBy(() => "a")
        .process("p", {
          onEvent: (_, context) => context.setTimer("beat", at(10)),
          onTimer: ({ time }, context) => (context.setTimer("beat", after(time, 10)), [time]),
        }),
    { batchSize: 1, options: { triggerInterval: interval } },
  );
  await run.deliver([{ t: 0 }, { t: 35 }]);
  await run.finish();
  expect(run.rows()).toEqual([10, 20, 30, 40].map(at));
});

test("a timer whose handler throws is one dead letter, and leaves the state as it was", async () => {
  const run = processing({
    initial: () => [],
    onEvent: (e, context) => (context.setTimer(`t${e.t}`, at(e.t + 5)), [[...context.state]]),
    onTimer(_, context) {
      context.state.push("trace");
      throw new Error("bad timer");
    },
  });
  await run.deliver([{ t: 0 }, { t: 10 }, { t: 11 }]);
  expect(run.rows()).toEqual([[], [], []]);
  expect(run.deadLetters()).toMatchObject([{ key: "a", value: { name: "t0", time: at(5) } }]);
});

const ignore = () => undefined;
test.each([
  ["has no handler", (context) => context.setTimer("t", 0), undefined, "BAD_VALUE"],
  ["has no valid time", (context) => context.setTimer("t", new Date(NaN)), ignore, "BAD_VALUE"],
  ["never ends", (c) => c.setTimer("t", 0), (t, c) => c.setTimer("t", t.time), "BAD_VALUE"],
  [
    "is one too many",
    (context) => Array.from({ length: 1001 }, (_, n) => context.setTimer(`t${n}`, n)),
    ignore,
    "TOO_LARGE",
  ],
])("a timer that %s is refused", async (_, set, onTimer, code) => {
  const run = processing({ onEvent: (_, context) => void set(context), onTimer });
  await run.deliver([{}]);
  expect(lettersOf(run)).toEqual([`p ${code}`]);
});
