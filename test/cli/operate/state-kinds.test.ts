import { count, foreachBatch, max, pipeline, sliding, tumbling } from "onceflow";
import { expect, test } from "vitest";
import { entriesOf } from "../../../src/engine/inspect/step-views.js";
import { findState, summarizeState } from "../../../src/cli/operate/inspect/state.js";
import { emptyStep } from "../../../src/log/step-data.js";
import { put, run, toolOn, World } from "./world.js";

const at = (seconds) => new Date(Date.parse("2026-03-01T11:00:00Z") + seconds * 1000);
const key = "a";
const [first, second, gone] = [
  { key, t: 1 },
  { key, t: 62 },
  { key: "b", t: 63, isGone: true },
];

async function stateOf(stepsOf) {
  const app = pipeline("app", (p) => {
    const keyed = p
      .eventHub("in", { eventTime: (e) => at(e.t), watermarkDelay: "30s" })
      .keyBy((e) => e.key);
    stepsOf(keyed).forEach((step, index) =>
      step.to(foreachBatch(() => undefined, { name: `out-${index}`, takesDeletes: true })),
    );
  });
  const world = new World({ partitions: 1 });
  put(world, [first, second, gone]);
  await run(world, app);
  const tool = toolOn(world, app);
  const shown = {};
  for (const { step, entries } of await summarizeState(tool)) {
    if (step.startsWith("$ledger/")) continue;
    shown[step] = (await findState(tool, { step, limit: 100 })).rows.map(({ row }) => row);
    expect(shown[step]).toHaveLength(entries);
  }
  return shown;
}

test("state shows changing tables, and the steps that take them", async () => {
  const shown = await stateOf((keyed) => {
    const table = keyed.latest("table", { isDelete: (e) => e.isGone });
    const minutes = keyed
      .window(tumbling("1m"))
      .aggregate("minutes", { n: count() }, { emit: "changes" });
    return [
      table.aggregate("totals", { most: max((e) => e.t) }),
      table.join("pairs", table),
      keyed.filter((e) => !e.isGone).joinAsOf("asOf", table),
      minutes.window(tumbling("1h")).aggregate("hours", { minutes: count() }),
    ];
  });
  expect(shown.table).toEqual([
    { key, time: at(62), event: second },
    { key: "b", time: at(63), isDeleted: true },
  ]);
  expect(shown.totals).toEqual([{ key, most: 62 }]);
  expect(shown.pairs).toEqual(
    ["left", "right"].map((side) => ({ key, side, time: at(62), row: second })),
  );
  expect(shown.asOf).toContainEqual({ key, side: "events", time: at(62), event: second });
  expect(shown.asOf).toContainEqual({ key, side: "table", time: at(1), event: first });
  expect(shown.hours).toMatchObject([
    { key, windowStart: at(0), windowEnd: at(3600), minutes: 2 },
    { key: "b", windowStart: at(0), windowEnd: at(3600), minutes: 1 },
  ]);
});

test("state shows what the steps that keep events in order hold", async () => {
  const shown = await stateOf((keyed) => [
    keyed.inOrder("inOrder"),
    keyed.lag("lag", { within: "1h" }),
    keyed.trailing("trailing", { n: count() }, { within: "1h" }),
    keyed.window(sliding("1h")).aggregate("sliding", { n: count() }),
  ]);
  const times = [second, gone].map(({ key, t }) => ({ key, holds: "waiting", time: at(t) }));
  const waiting = [second, gone].map((event, index) => ({ ...times[index], event }));
  const sorted = (rows) => rows.toSorted((a, b) => a.holds.localeCompare(b.holds));
  expect(shown.inOrder).toEqual(waiting);
  expect(sorted(shown.lag)).toEqual([
    { key, holds: "earlier", time: at(1), event: first },
    ...waiting,
  ]);
  expect(sorted(shown.trailing)).toMatchObject([...waiting, { key, holds: "window", n: 1 }]);
  expect(sorted(shown.sliding)).toMatchObject([...times, { key, holds: "window", n: 1 }]);
});

test("state that a newer version laid out is refused, and not misread", () => {
  const data = emptyStep({ layout: "aggregate over spirals", columns: [], version: 1 });
  expect(() => [...entriesOf(data)]).toThrow("cannot show the state of aggregate over spirals");
});
