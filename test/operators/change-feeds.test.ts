import { count, sum } from "onceflow";
import { describe, expect, test } from "vitest";
import { changesStory } from "../support/changes.js";
import { NOON } from "../support/stories.js";

const source = { format: "debezium", eventTime: undefined };
const change = (op, row, us = 0) => ({
  op,
  before: op === "d" ? row : null,
  after: op === "d" ? null : row,
  source: { ts_ms: NOON.getTime(), ts_us: NOON.getTime() * 1000 + us },
});
const byId = (rows) => rows.keyBy((row) => row.id);

describe.each([1, 1000])("a Debezium feed, in batches of %i", (batchSize) => {
  const options = { source, batchSize, partitions: 2 };

  test.each([
    ["a shuffle", byId],
    ["map", (rows) => byId(rows.map((row) => ({ ...row })))],
    ["inOrder", (rows) => byId(rows).inOrder("ordered")],
  ])("deletes from latest with no option, through %s", async (_, steps) => {
    const run = changesStory((rows) => steps(rows).latest("rows"), options);
    const changes = [
      change("c", { id: 1, v: 1 }),
      change("c", { id: 2, v: 2 }),
      change("d", { id: 1 }),
    ];
    await run.deliver([...changes, new Uint8Array()], { partition: 0 });
    await run.finish();
    expect([run.rows("out"), run.deadLetters()]).toEqual([[{ id: 2, v: 2 }], []]);
  });

  test("keeps the order of changes within one millisecond, on two partitions", async () => {
    const totals = (rows) =>
      byId(rows)
        .latest("rows")
        .aggregate("total", { n: count(), v: sum((row) => row.v) });
    const run = changesStory(totals, options);
    await run.deliver([change("c", { id: 1, v: 1 }, 100), change("u", { id: 1, v: 3 }, 900)], {
      partition: 0,
    });
    await run.deliver([change("d", { id: 1 }, 400)], { partition: 1 });
    expect(run.rows("out")).toEqual([{ key: 1, n: 1, v: 3 }]);
  });
});
