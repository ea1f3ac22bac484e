import fc from "fast-check";
import { blobReference, tableReference } from "onceflow";
import { expect, test } from "vitest";
import { at, lettersOf, story } from "../support/stories.js";

const byItem = { key: (row) => row.item, validFrom: (row) => row.from };
const prices = (options) => blobReference("reference", "prices", { ...byItem, ...options });
const found = (_, row) => ({ found: Array.isArray(row) ? row.map((r) => r.price) : row?.price });

async function lookUp(reference, content, events, combine = found) {
  const run = story((stream) => stream.lookup(reference, (e) => e.item, combine));
  await run.putBlob("reference", "prices", content);
  await run.deliver(events);
  return Object.assign(run, { found: run.rows().map((row) => row.found) });
}

test("each event finds what a search of every row finds", async () => {
  const item = fc.constantFrom("a", "b", 7, null);
  const second = fc.integer({ min: 0, max: 6 });
  const some = (fields) =>
    fc.array(fc.record(fields), { minLength: 1, maxLength: 25, size: "max" });
  const scenario = fc.record({
    rows: some({ item, t: second }),
    events: some({ item, t: second }),
    onDuplicate: fc.constantFrom("last", "all"),
    isDated: fc.boolean(),
  });
  const property = fc.asyncProperty(scenario, async ({ events, onDuplicate, isDated, ...s }) => {
    const rows = [{ item: "c", t: 0 }, ...s.rows].map((r, price) => ({
      ...r,
      price,
      from: at(r.t),
    }));
    const reference = prices({ onDuplicate, validFrom: isDated ? byItem.validFrom : undefined });
    const expected = events.map((event) => {
      const ofKey = rows.filter((row) => row.item !== null && row.item === event.item);
      const begun = ofKey.filter((row) => row.t <= event.t);
      const held = isDated ? begun.filter((row) => !begun.some(({ t }) => t > row.t)) : ofKey;
      return onDuplicate === "all" ? held.map((row) => row.price) : held.at(-1)?.price;
    });
    expect((await lookUp(reference, JSON.stringify(rows), events)).found).toEqual(expected);
  });
  await fc.assert(property, { seed: 1, numRuns: 40 });
});

test("a row holds from the very millisecond, in its zone and format", async () => {
  const reference = prices({ timeFormat: "dd/MM/yyyy HH:mm", timeZone: "Europe/Oslo" });
  const csv = "item,from,price\ntea,01/03/2026 13:01,3\ntea,01/03/2026 13:00,2\n";
  const events = [60, 59.999, 0, -0.001].map((t) => ({ item: "tea", t }));
  expect((await lookUp(reference, csv, events)).found).toEqual([3, 2, 2, undefined]);
});

test("a table's row key can be the date", async () => {
  const reference = tableReference("Prices", {
    key: (_, keys) => keys.partitionKey,
    validFrom: (_, keys) => keys.rowKey,
  });
  const run = story((stream) => stream.lookup(reference, (e) => e.item, found));
  await run.putTableRow("Prices", { partitionKey: "tea", rowKey: "2026-02-01", price: 2 });
  await run.putTableRow("Prices", { partitionKey: "tea", rowKey: "2026-03-02", price: 3 });
  await run.deliver([0, 12 * 3600].map((t) => ({ item: "tea", t })));
  expect(run.rows()).toEqual([{ found: 2 }, { found: 3 }]);
});

test.each([
  ["tea,2026-01-01,1\ntea,2026-01-01T00:00Z,2", "line 3 has the key and validFrom of an earlier"],
  ["tea,2026-01-01,1\ntea,,2", "line 3 has no usable validFrom: it is empty. Give new Date(0)"],
  ["tea,20260101,1", "line 2 has no usable validFrom: it is ambiguous"],
  ["tea,soon,1", "line 2 has no usable validFrom"],
])("a doubtful date fails the load: %s", async (lines, problem) => {
  const looking = lookUp(prices(), `item,from,price\n${lines}\n`, [{ item: "tea" }]);
  await expect(looking).rejects.toThrow(problem);
});

test.each([
  [{ validFrom: "from" }, "validFrom: expected a function"],
  [{ validFrom: undefined, timeZone: "UTC" }, "without validFrom, timeZone has no time"],
  [{ onDuplicate: "many" }, '"all"'],
])("%j is refused", (options, problem) => {
  expect(() => prices(options)).toThrow(problem);
});

test("no event can change the rows that the next one finds", async () => {
  const reference = prices({ validFrom: undefined, onDuplicate: "all" });
  const rows = [1, 2].map((price) => ({ item: "tea", price, tags: ["new"] }));
  const combine = ({ change }, matches) => {
    if (change === "array") matches.reverse();
    if (change === "row") matches[0].tags.push("changed");
    return { found: JSON.stringify(matches) };
  };
  const events = ["array", "row", "nothing"].map((change) => ({ item: "tea", change }));
  const run = await lookUp(reference, JSON.stringify(rows), events, combine);
  expect(run.found).toEqual([rows.toReversed(), rows].map((each) => JSON.stringify(each)));
  expect(lettersOf(run)).toHaveLength(1);
});

test("nor a Date in one of them", async () => {
  const reference = tableReference("Prices", { key: () => true, onDuplicate: "all" });
  const bump = (_, [{ until }]) => until.setTime(until.getTime() + 1);
  const run = story((stream) => stream.lookup(reference, () => true, bump));
  await run.putTableRow("Prices", { partitionKey: "p", rowKey: "r", until: new Date(7) });
  await run.deliver([{}, {}]);
  expect(run.rows()).toEqual([8, 8]);
});
