import { foreachBatch, pipeline, tableReference } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";

test("a table reference has no row where a sink left a tombstone", async () => {
  const run = testPipeline(
    pipeline("app", (p) => {
      p.eventHub("in")
        .lookup(
          tableReference("Users"),
          (e) => e.id,
          (_, row) => row ?? "none",
        )
        .to(foreachBatch(() => undefined));
    }),
  );
  const stored = { partitionKey: "all", onceflow_owner: "other/in/0" };
  await run.putTableRow("Users", { ...stored, rowKey: "ann", onceflow_deleted: false, age: 30 });
  await run.putTableRow("Users", { ...stored, rowKey: "cy", onceflow_deleted: true });
  await run.deliver([{ id: "ann" }, { id: "cy" }]);
  expect(run.rows()).toEqual([{ age: 30 }, "none"]);
});
