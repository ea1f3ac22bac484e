import { aggregator, count, countDistinct, max, sliding } from "onceflow";
import { describe, expect, test } from "vitest";
import { inOrder } from "../../../src/operators/order/in-order.js";
import { lag } from "../../../src/operators/order/lag.js";
import { slidingAggregate } from "../../../src/operators/order/sliding.js";
import { trailing } from "../../../src/operators/order/trailing.js";
import { columnsOf } from "../../../src/pipeline/steps/columns.js";
import * as reference from "../../reference/order.js";
import { LoneStep } from "../lone-step.js";

const DELAY_MS = 40;
const always = () => true;

/** Out of order, with ties, and with a gap that empties every window at once. */
const events = Array.from({ length: 900 }, (_, id) => {
  const latestMs = (id >> 1) + (id > 800 ? 1000 : 0);
  const key = id % 7 === 0 ? "rare" : "busy";
  const timeMs = latestMs - ((id * id * 31) % DELAY_MS);
  return { id, key, timeMs, port: 0, watermarkMs: latestMs - DELAY_MS };
});
const records = events.map(({ id, key, timeMs }) => {
  return { value: id, key, time: timeMs, finerNs: 0, partition: 0, sequenceNumber: id, hub: "in" };
});

/** A digest of the events and their order, which merges. */
const PRIME = 1_000_003;
const join = ([a, aScale], [b, bScale]) => [(a * bScale + b) % PRIME, (aScale * bScale) % PRIME];
const digest = { initial: () => [0, 1], add: (sum, id) => join(sum, [id, 31]) };
const columns = columnsOf(
  { n: count(), most: max((id) => id), digest: aggregator({ ...digest, merge: join }) },
  "test",
);
const summarize = (members) => {
  const ids = members.map(({ value }) => value);
  return { n: ids.length, most: Math.max(...ids), digest: ids.reduce(digest.add, [0, 1]) };
};

async function rowsOf(definition, options, batchSize, input = events) {
  // The lone step's context has only what the older steps need.
  const create = (context) => definition.create({ ...context, enterCallback() {} });
  const step = new LoneStep({ create }, options);
  for (let at = 0; at < input.length; at += batchSize) {
    await step.run(input.slice(at, at + batchSize));
  }
  const bytes = step.data.bytes;
  await step.run([{ watermarkMs: 1e6 }]);
  return { step, bytes, rows: step.rows.map(({ value }) => value) };
}

describe.each([
  ["inOrder", inOrder(), () => reference.inOrder(records)],
  [
    "lag",
    lag({ withinMs: 20, back: 3, counts: always }),
    () => reference.lag(records, { within: 20, back: 3, when: always }),
  ],
  [
    "trailing",
    trailing(columns, { withinMs: 200, counts: always }),
    () => reference.trailing(records, { within: 200, when: always }, summarize),
  ],
  [
    "sliding",
    slidingAggregate(sliding(200), columns),
    () =>
      reference
        .sliding(records, 200, summarize)
        .sort((a, b) => a.time - b.time || a.key.localeCompare(b.key)),
  ],
])("%s", (_, definition, expectedOf) => {
  test.each([
    ["whole", {}, 1000],
    ["paused often, with only the cells that it asks for", { firings: 7, isRemote: true }, 50],
  ])("gives the reference's rows and then forgets all: %s", async (_, options, batchSize) => {
    const { step, rows } = await rowsOf(definition, options, batchSize);
    expect(JSON.stringify(rows)).toBe(JSON.stringify(expectedOf().map(({ value }) => value)));
    expect([...step.data.buckets.keys()]).toEqual([]);
    expect(step.most.rows).toBeLessThanOrEqual(options.firings ?? Infinity);
  });
});

const steady = (length) =>
  Array.from({ length }, (_, id) => ({ id, key: "k", timeMs: id, port: 0, watermarkMs: id }));

test("a row takes few merges, however many events its window holds", async () => {
  let calls = 0;
  const add = (a, b) => (calls++, a + b);
  const total = columnsOf({ n: aggregator({ initial: () => 0, add, merge: add }) }, "test");
  for (const definition of [
    trailing(total, { withinMs: 2000, counts: always }),
    slidingAggregate(sliding(2000), total),
  ]) {
    calls = 0;
    const { rows } = await rowsOf(definition, {}, 500, steady(4000));
    expect(calls / rows.length).toBeLessThan(20);
  }
});

test("the state of an accumulator that grows is not quadratic", async () => {
  const distinct = columnsOf({ n: countDistinct((id) => id) }, "test");
  const definition = trailing(distinct, { withinMs: 1e5, counts: always });
  const [small, large] = [
    await rowsOf(definition, {}, 500, steady(250)),
    await rowsOf(definition, {}, 500, steady(1000)),
  ];
  expect(large.rows.at(-1).n).toBe(1000);
  expect(large.bytes / small.bytes).toBeLessThan(6);
});
