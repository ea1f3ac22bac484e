import { count, hopping, session, tumbling } from "onceflow";
import { crashPoints } from "onceflow/testing";
import { expect, test } from "vitest";
import { at, story } from "../support/stories.js";
import { referenceOf } from "./reference-data.js";

const keyed = (events) => events.keyBy((e) => e.k);
const counted = (windows) => (e) => keyed(e).window(windows).aggregate("s", { n: count() });
/** Gives a step with no state a shuffle, so that it meets every crash point too. */
const shuffled = (step) => (events) =>
  step(keyed(step(events)).process("s", { onEvent: (e) => [e] }));
const timers = (set) => (events) =>
  keyed(events).process("s", {
    initial: () => 0,
    onEvent: (e, context) => (set(e, context), [++context.state]),
    onTimer: ({ name }, { key }) => [key + name],
  });
const names = referenceOf(async () => new Map([["a", "Ada"]]));

const steps = {
  map: shuffled((events) => events.map((e) => ({ ...e, mapped: true }))),
  filter: shuffled((events) => events.filter((e) => e.t !== 10)),
  flatMap: shuffled((events) => events.flatMap((e) => [e, e])),
  union: shuffled((events) => events.union(events)),
  mapAsync: shuffled((events) => events.mapAsync(async (e) => e)),
  mapBatch: shuffled((events) => events.mapBatch((all) => all.toReversed())),
  lookup: shuffled((events) =>
    events.lookup(
      names,
      (e) => e.k,
      (e, name) => ({ ...e, name }),
    ),
  ),
  aggregate: (events) => keyed(events).aggregate("s", { n: count() }),
  fold: (events) => keyed(events).fold("s", "", (text, e) => text + e.t),
  tumbling: counted(tumbling("20s")),
  hopping: counted(hopping("20s", "10s")),
  session: counted(session("15s")),
  dedupe: (events) => keyed(events).dedupe("s", { within: "15s" }),
  join: (events) =>
    keyed(events.filter((e) => e.t < 20)).join("s", keyed(events.filter((e) => e.t >= 20)), {
      within: "15s",
      type: "full",
    }),
  "process with event-time timers": timers((e, c) => c.setTimer(`${e.t}`, at(e.t + 5))),
  "process with clock timers": timers((e, c) => c.setClockTimer(`${e.t}`, at(5))),
};

/** How often a point is passed before the crash, so that both stages meet it. */
const PASSES = [0, 1, 2];

const events = [0, 10, 20, 5, 50].map((t) => ({ t, k: t === 50 ? "b" : "a" }));

async function outcomeOf(step, point?, skip?) {
  const run = story(step, { batchSize: 3, snapshotEvery: 2 });
  if (point) run.crashOnce(point, { skip });
  await run.deliver(events);
  await run.deliver();
  await run.advance("10s");
  await run.finish();
  await run.restartAndRedeliver();
  const rows = run.rows().map((row) => JSON.stringify(row));
  return { crashes: run.crashes, rows: rows.sort(), late: run.lateEvents() };
}

test.each(Object.entries(steps))("%s survives a crash at every commit point", async (_, step) => {
  const { rows, late } = await outcomeOf(step);
  expect(rows.length).toBeGreaterThan(1);
  for (const point of crashPoints) {
    for (const skip of PASSES) {
      const { crashes, ...outcome } = await outcomeOf(step, point, skip);
      expect(outcome, `${point}, pass ${skip}`).toEqual({ rows, late });
      if (skip === 0) expect(crashes, point).toBe(1);
    }
  }
});
