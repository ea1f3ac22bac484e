// Compiled by streams.test.ts, and never run.
import { blobReference, type Reference, type Stream, tableReference } from "onceflow";
import { expectTypeOf } from "vitest";

type Price = { item: string; from: string; cents: number };
declare const sales: Stream<{ item: string }>;

export function oneRow() {
  const prices = blobReference<Price>("c", "b", { key: (p) => p.item, validFrom: (p) => p.from });
  expectTypeOf(prices).toEqualTypeOf<Reference<Price>>();
  sales.lookup(
    prices,
    (sale) => sale.item,
    (_, price) => expectTypeOf(price).toEqualTypeOf<Price | undefined>(),
  );
  tableReference<Price>("T", { validFrom: (_, keys) => keys.rowKey, onDuplicate: "last" });
  // @ts-expect-error A row has no such field.
  blobReference<Price>("c", "b", { key: (p) => p.item, validFrom: (p) => p.since });
}

export function severalRows() {
  const inBlob = blobReference<Price>("c", "b", { key: (p) => p.item, onDuplicate: "all" });
  const inTable = tableReference<Price>("T", { validFrom: (p) => p.from, onDuplicate: "all" });
  expectTypeOf(inTable).toEqualTypeOf(inBlob);
  sales.lookup(
    inBlob,
    (sale) => sale.item,
    (_, prices) => expectTypeOf(prices).toEqualTypeOf<Readonly<Price>[]>(),
  );
}
