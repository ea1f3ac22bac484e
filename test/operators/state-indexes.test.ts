import fc from "fast-check";
import { count, hopping, session, tumbling } from "onceflow";
import { describe, expect, test, vi } from "vitest";
import { entriesOf } from "../../src/engine/inspect/step-views.js";
import { applyChanges, emptyStep, isIndexBucket } from "../../src/log/step-data.js";
import { dedupe } from "../../src/operators/stateful/dedupe.js";
import { fixedWindowAggregate } from "../../src/operators/stateful/fixed-window.js";
import { join } from "../../src/operators/stateful/join.js";
import { sessionAggregate } from "../../src/operators/stateful/session-window.js";
import { LoneStep } from "./lone-step.js";

const COLUMNS = [["n", count().definition]];
const windows = (kind, emit = "append") => fixedWindowAggregate(kind, COLUMNS, emit);
const sessions = (emit = "append") => sessionAggregate(session(3), COLUMNS, emit);
const END = { watermarkMs: Infinity };
const numbered = (events) => events.map((event, id) => ({ port: 0, id, ...event }));
const valuesOf = ({ rows }) => rows.map(({ value }) => value);
const cellsIn = ({ buckets }) => new Map([...buckets].map(([name, b]) => [name, new Map(b)]));

/** Times cross zero, and one key begins as another does. */
const event = fc.record({
  key: fc.constantFrom("a", "a", "a b", "a0", ""),
  port: fc.constantFrom(0, 1),
  aheadMs: fc.integer({ min: -2, max: 12 }),
  stepMs: fc.constantFrom(0, 0, 0, 1, 2, 9),
});
const scripts = fc.array(fc.array(event, { maxLength: 8 }), { maxLength: 8 }).map((batches) => {
  let [watermarkMs, id] = [-20, 0];
  const timed = ({ key, port, aheadMs, stepMs }) => {
    const timeMs = watermarkMs + aheadMs;
    return { key, port, id: id++, timeMs, watermarkMs: (watermarkMs += stepMs) };
  };
  return [...batches.map((batch) => batch.map(timed)), [END]];
});
const check = (test) => fc.assert(fc.asyncProperty(scripts, test), { seed: 1, numRuns: 40 });

async function play(definition, script, options) {
  const step = new LoneStep(definition, options);
  for (const batch of script) await step.run(batch);
  return step;
}

const APPENDING = [
  ["tumbling windows", windows(tumbling(4))],
  ["hopping windows", windows(hopping(6, 2))],
  ["sessions", sessions()],
  ["dedupe", dedupe(3)],
  ["an inner join", join({ betweenMs: [-3, 3], type: "inner" })],
  ["a full join", join({ betweenMs: [-3, 3], type: "full" })],
];
const UPDATING = [
  ["updated windows", windows(hopping(6, 2), "update")],
  ["complete windows", windows(hopping(6, 2), "complete")],
  ["complete sessions", sessions("complete")],
];

describe("stopping and resuming", () => {
  test.each(APPENDING)("changes neither the rows of %s nor their order", (_, definition) =>
    check(async (script) => {
      const whole = await play(definition, [script.flat()]);
      for (const firings of [1, 3]) {
        const cut = await play(definition, script, { firings });
        expect(cut.rows).toEqual(whole.rows);
        expect([cut.data.buckets.size, cut.data.bytes]).toEqual([0, 0]);
      }
    }),
  );

  test("loses no update of a window that closes in the batch", async () => {
    const events = numbered([9, 1, 5].map((timeMs) => ({ key: "a", timeMs })));
    const step = new LoneStep(windows(tumbling(4), "update"), { firings: 1 });
    await step.run([...events, END]);
    expect(step.rows.map(({ timeMs }) => timeMs)).toEqual([3, 7, 11]);
    expect(step.data.buckets.size).toBe(0);
  });

  test.each(APPENDING)("bounds the rows and cells of a batch of %s", async (_, definition) => {
    const step = new LoneStep(definition, { firings: 10 });
    await step.run(
      numbered(Array.from({ length: 200 }, (_, i) => ({ key: `${i}`, timeMs: i % 9 }))),
    );
    step.most = { rows: 0, cells: 0 };
    await step.run([END]);
    expect(step.most.rows).toBeLessThanOrEqual(10);
    expect(step.most.cells).toBeLessThanOrEqual(21);
    expect(step.data.buckets.size).toBe(0);
  });

  test("a hot key's record meets all its matches before any of them expires", async () => {
    const step = new LoneStep(join({ betweenMs: [-3, 3], type: "full" }), { firings: 2 });
    const left = Array.from({ length: 9 }, () => ({ key: "a", timeMs: 0 }));
    await step.run(numbered([...left, { key: "a", timeMs: 1, port: 1, ...END }]));
    expect(step.rows).toEqual(
      left.map((_, id) => ({ value: { key: "a", left: id, right: 9 }, timeMs: 1, cause: 9 })),
    );
    expect(step.most.rows).toBe(3);
  });
});

test.each([...APPENDING, ...UPDATING])("%s read only what they say they need", (_, definition) =>
  check(async (script) => {
    for (const firings of [2, Infinity]) {
      const near = await play(definition, script, { firings });
      const far = await play(definition, script, { firings, isRemote: true });
      expect([far.rows, far.nextEmits]).toEqual([near.rows, near.nextEmits]);
      expect(cellsIn(far.data)).toEqual(cellsIn(near.data));
    }
  }),
);

test.each(APPENDING)("a batch of %s does not go through the state", async (_, definition) => {
  const step = new LoneStep(definition);
  await step.run(numbered(Array.from({ length: 200 }, (_, i) => ({ key: `${i}`, timeMs: i }))));
  // After a load, the first batch that asks for an order has it worked out.
  await step.run(numbered([{ key: "a", timeMs: 100 }]));
  const maps = [step.data.buckets, ...step.data.buckets.values()];
  const scans = maps.flatMap((map) => ["keys", Symbol.iterator].map((name) => vi.spyOn(map, name)));
  const reads = maps.slice(1).map((map) => vi.spyOn(map, "get"));
  await step.run(numbered([{ key: "b", timeMs: 100 }]));
  expect(scans.flatMap((spy) => spy.mock.calls)).toEqual([]);
  expect(reads.flatMap((spy) => spy.mock.calls).length).toBeLessThan(10);
});

describe("rows that are due together leave", () => {
  const keys = ["b", "a b", "a", "a!"];
  const inOrder = ["a", "a b", "a!", "b"];

  test.each([
    ["windows", windows(tumbling(4))],
    ["sessions", sessions()],
    ["complete sessions", sessions("complete")],
  ])("by time and then key, from %s", async (_, definition) => {
    const times = [100, -8, 9, -100];
    const events = times.flatMap((timeMs) => keys.map((key) => ({ key, timeMs })));
    const step = await play(definition, [[...numbered(events), END]]);
    const rowTimes = step.rows.map(({ timeMs }) => timeMs);
    expect(rowTimes).toEqual(rowTimes.toSorted((a, b) => a - b));
    expect(valuesOf(step).map(({ key }) => key)).toEqual(times.flatMap(() => inOrder));
  });

  test("by side, key and arrival, from a join", async () => {
    const left = [...keys, "a"].map((key) => ({ key, timeMs: 0 }));
    const events = numbered([{ key: "0", timeMs: 0, port: 1 }, ...left]);
    const step = await play(join({ betweenMs: [-3, 3], type: "full" }), [[...events, END]]);
    expect(valuesOf(step).map(({ left, right }) => left ?? right)).toEqual([3, 5, 2, 4, 1, 0]);
  });
});

describe("cells of the first format", () => {
  const T = Date.UTC(1971, 0, 1);
  const KEYS = ["", "a:b", "a b c d e f g h i j k l m", "k".repeat(8192)];
  const KINDS = [
    ["sessions", sessions(), (key) => ["", `${T}:${key}`, [T, [1]]]],
    ["complete sessions", sessions("complete"), (key) => ["", `${T}:${key}`, [T, [1]]]],
    ["dedupe", dedupe(3), (key) => ["", `${T}:${key}`, 1]],
    [
      "a join",
      join({ betweenMs: [-3, 3], type: "full" }),
      (key, id) => ["left", `${id}`, [key, T, false, id]],
    ],
  ];
  const dataOf = ({ layout, columns }, cells, format) => {
    const data = emptyStep({ layout, columns, version: 1, format });
    const buckets = cells.map(([name, key, value]) => [name, [key, JSON.stringify(value)]]);
    applyChanges(data, { watermarkMs: -Infinity, droppedBuckets: [], buckets });
    return data;
  };
  const converted = (definition, cells) =>
    cells.flatMap((cell) => [...definition.cellFormat.convert(cell, 1)]);

  test.each(KINDS)("of %s go on as if they had never stopped", async (_, definition, cellOf) => {
    const eventsAt = (timeMs, port) => numbered(KEYS.map((key) => ({ key, timeMs, port })));
    const [old, fresh] = [new LoneStep(definition), await play(definition, [eventsAt(T, 0)])];
    old.data = dataOf(definition, converted(definition, KEYS.map(cellOf)));
    fresh.rows = [];
    const more = [
      ...eventsAt(T, 0).reverse(),
      ...eventsAt(T + 2, 1).slice(1),
      ...eventsAt(T + 9, 0),
    ];
    for (const step of [old, fresh]) await step.run([...more, END]);
    expect(old.rows).toEqual(fresh.rows);
    expect(old.rows.length).toBeGreaterThan(3);
  });

  test.each(KINDS)("of %s take no more room, and show the same", (_, definition, cellOf) => {
    const shown = (data) => [...entriesOf(data, definition)].map((cell) => cell.row());
    for (const cell of KEYS.map(cellOf)) {
      const before = dataOf(definition, [cell]);
      const after = dataOf(definition, converted(definition, [cell]), 2);
      expect(after.bytes).toBeLessThanOrEqual(before.bytes);
      expect(shown(after)).toEqual(shown(before));
      expect(shown(after)).toHaveLength(1);
    }
  });

  test.each([KINDS[0], KINDS[2], KINDS[3]])(
    "of %s gain an index that migrate never sees",
    (_, definition, cellOf) => {
      const [[bucket, , value]] = converted(definition, [cellOf("a", 0)]).filter(([name]) =>
        isIndexBucket(name),
      );
      const migrate = () => expect.unreachable();
      expect(definition.migrateCell({ bucket, value, migrate })).toBe(value);
    },
  );
});
