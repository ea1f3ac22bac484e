import { describe, expect, test } from "vitest";
import { at, NOON, story } from "../../support/stories.js";
import { Driver } from "./driver.js";

/** Each event sets the timer "a" for ten seconds later. `next` names those that a timer sets. */
function chain(next, settings) {
  const steps = (events) =>
    events
      .keyBy((e) => e.key ?? "k")
      .process("p", {
        onEvent: (e, context) => void (e.isQuiet || context.setTimer("a", at(e.t + 10))),
        onTimer({ name, time }, { setTimer }) {
          for (const other of next(name)) setTimer(other, time.getTime() + 10_000);
          return [`${name}@${(time - NOON) / 1000}`];
        },
      });
  return story(steps, settings);
}

async function rowsOf(run, events = [{ t: 0 }]) {
  await run.deliver(events);
  await run.finish();
  expect(run.deadLetters()).toEqual([]);
  return run.rows();
}

describe.each([undefined, 1])("at the end of the input (maxStepBytes %s)", (maxStepBytes) => {
  const options = { maxStepBytes };

  test("a timer that a timer sets fires, in order of time", async () => {
    const run = chain((name) => ({ a: ["b"], b: ["c"] })[name] ?? [], { options });
    const rows = await rowsOf(run, [{ t: 0 }, { t: 5, key: "other" }]);
    expect(rows).toEqual(["a@10", "a@15", "b@20", "b@25", "c@30", "c@35"]);
  });

  test("timers that set each other stop when a name comes round", async () => {
    const run = chain((name) => [name === "a" ? "b" : "a"], { options });
    expect(await rowsOf(run)).toEqual(["a@10", "b@20"]);
  });

  test.each([0, "1h"])(
    "one repeats up to its key's last event, with a delay of %s",
    async (delay) => {
      const run = chain(() => ["a"], { options, source: { watermarkDelay: delay } });
      const rows = await rowsOf(run, [{ t: 0 }, { t: 30, isQuiet: true }]);
      expect(rows).toEqual(["a@10", "a@20", "a@30", "a@40"]);
    },
  );

  test.each([
    [1, 33],
    [2, 31],
    [50, 33],
  ])("timers that each set %i new ones stop within the bound", async (width, fired) => {
    const next = (name) => Array.from({ length: width }, (_, n) => `${name}.${n}`);
    expect(await rowsOf(chain(next, { options }))).toHaveLength(fired);
  });
});

test.each([
  ["a repeat", (name, ms, context) => context.setTimer(name, ms + 1), ['"a"']],
  ["a clock timer", (_, ms, context) => context.setClockTimer("poll", ms), ['"poll"']],
  ["the bound", (_, ms, context) => context.setTimer(`t${ms}`, ms + 1), ['"t42"']],
  ["a chain that ends", (name, ms, context) => name === "a" && context.setTimer("b", ms + 1), []],
])("%s gives at most one notice, and only if a timer is left", (_, setNext, named) => {
  const driver = new Driver({
    onEvent: (_, context) => context.setTimer("a", 10),
    onTimer: ({ name, time }, context) => void setNext(name, time.getTime(), context),
  });
  driver.room = () => 1;
  driver.loadsOnlyNeeds = true;
  driver.batch([{ key: "x" }, { key: "y", watermark: Infinity }]);
  expect(driver.warnings).toEqual(named.map((name) => expect.stringContaining(name)));
});
