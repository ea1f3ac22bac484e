import { blobReference, tableReference } from "onceflow";
import { expect, test } from "vitest";
import { ManualClock } from "../../src/testing/manual-clock.js";

const MINUTE = 60_000;
const nextTurn = () => new Promise((resolve) => setImmediate(resolve));
const rowOf = (rowKey, price) => ({ partitionKey: "p", rowKey, cells: { price } });

function loaderOf(reference, store) {
  const services = { clock: new ManualClock(0), table: () => store, blobs: () => store };
  return { clock: services.clock, load: () => reference.definition.rows(services) };
}

test("a load that hangs is cancelled, and its late result replaces nothing", async () => {
  const signals = [];
  let wake;
  const { clock, load } = loaderOf(tableReference("Prices"), {
    async *query(_range, signal) {
      const price = signals.push(signal);
      yield rowOf("a", price);
      if (price === 1) await new Promise((resolve) => (wake = resolve));
    },
  });
  const hanging = load();
  await nextTurn();
  clock.advance(2 * MINUTE);
  await expect(hanging).rejects.toThrow("no progress for 2m");
  expect(signals[0].aborted).toBe(true);

  expect((await load()).get("a")).toEqual({ price: 2 });
  wake();
  await nextTurn();
  expect((await load()).get("a")).toEqual({ price: 2 });
});

test("a slow table is read once, while the batches that wait for it fail and come back", async () => {
  let queries = 0;
  const { clock, load } = loaderOf(tableReference("Prices"), {
    async *query() {
      queries++;
      for (let minute = 0; minute < 42; minute++) {
        await nextTurn();
        clock.advance(MINUTE);
        yield rowOf(`row ${minute}`, 1);
      }
    },
  });
  for (let wait = 0; wait < 8; wait++) await expect(load()).rejects.toThrow("took over 5m");
  expect([(await load()).size, queries]).toEqual([42, 1]);
});

test("a large blob gets time for its size", async () => {
  const { clock, load } = loaderOf(blobReference("ref", "prices", { key: (row) => row.sku }), {
    stat: async () => ({ size: 60_000_000, etag: "1" }),
    async read() {
      clock.advance(3 * MINUTE);
      return { bytes: Buffer.from('{"sku":"a"}'), etag: "1" };
    },
  });
  expect((await load()).size).toBe(1);
});
