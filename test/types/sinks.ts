import { foreachBatch, pipeline, tableKeys, tableSink } from "onceflow";
import { expectTypeOf } from "vitest";

const options = { rowKey: (order: { id: number }) => order.id };

pipeline("orders", (p) => {
  p.eventHub<{ id: number; status: string }>("orders")
    .keyBy((order) => order.id)
    .latest("newest")
    .to(tableSink("Orders", options))
    .to(
      foreachBatch(
        ([row]) =>
          void expectTypeOf(row?.previous?.value.status).toEqualTypeOf<string | undefined>(),
        { takesDeletes: true },
      ),
    );
});

expectTypeOf(tableKeys({ row: { id: 7 } }, options).rowKey).toEqualTypeOf<string>();
// @ts-expect-error The row must be one that the options can read.
tableKeys({ row: { id: "7" } }, options);
