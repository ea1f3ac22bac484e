import { pipeline } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import { changesOut } from "../support/changes.js";
import { at, NOON } from "../support/stories.js";

const appOf = (options) =>
  pipeline("app", (p) => {
    const source = { eventTime: (e) => at(e.t), maxEarly: "1d", watermarkDelay: "10s" };
    const events = p.eventHub("in", source).keyBy(() => "a");
    const table = events.filter((e) => !e.isSale).latest("table", { isDelete: (e) => e.gone });
    events
      .filter((e) => e.isSale)
      .joinAsOf("priced", table, options)
      .to(changesOut());
  });

test("migrate reaches waiting events, the current row and the versions to come", async () => {
  const run = testPipeline(appOf({}), { now: NOON, partitions: 1 });
  const sales = [15, 17, 20].map((t) => ({ t, isSale: true }));
  await run.deliver([{ t: 0 }, ...sales, { t: 17 }, { t: 19, gone: true }]);
  run.restart(appOf({ version: 2, migrate: ({ t }, _, side) => `${side} ${t}` }));
  await run.finish();
  expect(run.rows("out").map(({ event, row }) => [event, row])).toEqual([
    ["event 15", "row 0"],
    ["event 17", "row 17"],
    ["event 20", null],
  ]);
});
