import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { KeyTimers } from "../../src/operators/process/key-timers.js";
import { at, lettersOf, story } from "../support/stories.js";

const range = (length) => Array.from({ length }, (_, n) => n);
const seconds = (length) => range(length).map((t) => ({ t }));
const names = (timer) => [timer.name];

/** All events have one key, and go to the partitions by turns. */
function processing(handlers, { watermarkDelay = "10s", ...kit } = {}) {
  return story((events) => events.keyBy(() => "a").process("p", { onTimer: names, ...handlers }), {
    source: { watermarkDelay },
    partitions: 4,
    ...kit,
  });
}

describe.each([1, 100, 1000, 10_000])("in batches of %i", (batchSize) => {
  async function finished(handlers, events, options = {}) {
    const run = processing(handlers, { batchSize, ...options });
    await run.deliver(events);
    await run.finish();
    return run;
  }

  test("a timer for each event fires, in order", async () => {
    const onEvent = ({ t }, { setTimer }) => setTimer(`t${t}`, at(t + 5));
    const run = await finished({ onEvent }, seconds(4000));
    expect(lettersOf(run)).toEqual([]);
    expect(run.rows()).toEqual(range(4000).map((t) => `t${t}`));
  });

  test("timers that a slower partition clears do not count meanwhile", async () => {
    const onEvent = ({ t }, { setTimer, clearTimer }) =>
      t % 2 === 0 ? setTimer(`t${t}`, at(t + 86_400)) : clearTimer(`t${t - 1}`);
    const run = processing({ onEvent }, { batchSize, partitions: 2 });
    for (const partition of [0, 1]) {
      const own = seconds(2400).filter(({ t }) => t % 2 === partition);
      await run.deliver(own, { partition });
    }
    await run.finish();
    expect([lettersOf(run), run.rows()]).toEqual([[], []]);
  });

  test("a timer can set two more while many wait for the same watermark", async () => {
    const handlers = {
      onEvent: ({ t }, { setTimer }) => setTimer(`t${t}`, at(t + 5)),
      onTimer({ name, time }, { setTimer }) {
        if (!name.startsWith("t")) return [name];
        for (const child of "ab") setTimer(child + name, time.getTime() + 1);
        return [];
      },
    };
    const run = processing(handlers, { batchSize, partitions: 2 });
    await run.deliver([...seconds(1200), { t: 2000 }], { partition: 0 });
    await run.deliver([{ t: 2000 }], { partition: 1 });
    await run.advance("20s");
    expect([lettersOf(run), run.rows().length]).toEqual([[], 2400]);
  });

  test.each(["setTimer", "setClockTimer"])("%s for a time that has come is free", async (set) => {
    const onEvent = ({ n }, context) => context[set](`t${n}`, at(0));
    const events = range(1200).map((n) => ({ n }));
    const run = await finished({ onEvent }, events);
    expect([lettersOf(run), run.rows().length]).toEqual([[], 1200]);
  });

  test.each([
    ["one a second", (n) => n, { partitions: 1, watermarkDelay: 0 }, 1000],
    ["one a second, with a delay", (n) => n, { partitions: 1 }, 1010],
    ["all at one time", () => 0, {}, 1000],
  ])("a runaway is refused: %s", async (_, timeOf, options, accepted) => {
    const onEvent = ({ n }, { setTimer }) => setTimer(`t${n}`, at(86_400));
    const events = range(1200).map((n) => ({ n, t: timeOf(n) }));
    const run = await finished({ onEvent }, events, options);
    expect(lettersOf(run)).toEqual(range(1200 - accepted).fill("p TOO_LARGE"));
    expect(run.deadLetters()[0].reason).toContain("at most 1000 timers at once");
    expect(run.rows()).toHaveLength(accepted);
  });

  test.each(["setTimer", "setClockTimer"])("%s on four partitions can run away", async (set) => {
    const onEvent = ({ t }, context) => context[set](`t${t}`, at(86_400));
    const run = await finished({ onEvent }, seconds(2000));
    expect(new Set(lettersOf(run))).toEqual(new Set(["p TOO_LARGE"]));
    expect(Math.min(...run.deadLetters().map(({ value }) => value.t))).toBeGreaterThan(999);
  });
});

test.each(["setTimer", "setClockTimer"])("timers that double by %s are stopped", async (set) => {
  const handlers = {
    onEvent: ({ t }, context) => (t ? undefined : context[set]("t", at(1))),
    onTimer({ name, time }, context) {
      for (const child of "ab") context[set](name + child, time.getTime() + 1000);
    },
  };
  const run = processing(handlers, { partitions: 1, watermarkDelay: 0 });
  await run.deliver([{ t: 0 }]);
  run.downtime("13s");
  await run.deliver([{ t: 13 }]);
  expect(new Set(lettersOf(run))).toEqual(new Set(["p TOO_LARGE"]));
});

test("a full key can replace and swap timers, and a refused call leaves no trace", async () => {
  const onEvent = ({ clear = [], set = [] }, { setTimer, clearTimer }) => {
    for (const n of clear) clearTimer(`t${n}`);
    for (const n of set) setTimer(`t${n}`, at(60));
  };
  const run = processing({ onEvent }, { partitions: 1 });
  await run.deliver([{ set: range(1000) }, { set: [0] }, { clear: [1], set: [1000] }]);
  run.restart();
  await run.deliver([{ clear: [2], set: [3, 1001, 1002] }]);
  await run.finish();
  expect(lettersOf(run)).toEqual(["p TOO_LARGE"]);
  expect(run.rows()).toEqual([...range(1000).slice(2), 0, 1000].map((n) => `t${n}`));
});

test("a key's timers agree with a list, whether or not they say when they were set", () => {
  const time = fc.integer({ min: 0, max: 8 });
  const step = fc.record({
    action: fc.constantFrom("set", "set", "set", "clear", "count", "store"),
    name: fc.constantFrom(..."abcdefgh"),
    timeMs: time,
    kind: fc.constantFrom("clock", "event-time"),
    setAt: fc.array(time, { maxLength: 1 }),
  });
  const agrees = (script) => {
    let timers = new KeyTimers([]);
    let list = [];
    let reachedMs = -1;
    for (const { action, name, timeMs, kind, setAt } of script) {
      if (action === "set" || action === "clear") list = list.filter(([other]) => other !== name);
      if (action === "set") timers.set(list[list.push([name, timeMs, kind, ...setAt]) - 1]);
      if (action === "clear") timers.clear(name);
      if (action === "store") timers = new KeyTimers(timers.toStored());
      if (action === "count") {
        reachedMs += timeMs % 2;
        expect([timers.tally.setThrough(reachedMs), timers.tally.setAt(reachedMs + 1)]).toEqual([
          list.filter((timer) => timer[3] <= reachedMs).length,
          list.filter((timer) => timer[3] === reachedMs + 1).length,
        ]);
      }
      const [first] = list.filter((timer) => timer[2] === kind).sort((a, b) => a[1] - b[1]);
      expect([timers.first(kind), timers.toStored()]).toEqual([first, list]);
    }
  };
  fc.assert(fc.property(fc.array(step, { maxLength: 80, size: "max" }), agrees), { seed: 1 });
});
