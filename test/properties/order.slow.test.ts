import fc from "fast-check";
import { aggregator, sliding } from "onceflow";
import { expect, test } from "vitest";
import * as reference from "../reference/order.js";
import { arrive, isBehind } from "../reference/time.js";
import { out } from "../support/stories.js";
import { columns, expectedColumns, expectedTally, tally } from "./columns.js";
import { expectSameRows, forAllTrials, valuesOf } from "./trial.js";
import { anyWindows, expectedWindows, windowsOf } from "./windows.js";

const within = fc.constantFrom(0, 1, 3, 8, 200);
const hubs = fc.constantFrom(1, 2);
const picks = fc.boolean();
const isLeft = (e) => e.side === "left";
const CASES = ["a late event", "a tie across partitions"];

/** Both show the order in which events went in. Only the first can merge. */
const listed = { initial: () => [], add: (ids, e) => (ids.push(e.id), ids) };
const everyColumn = {
  ...columns,
  merged: aggregator({ ...listed, merge: (earlier, later) => (earlier.push(...later), earlier) }),
  replayed: aggregator(listed),
};
const expectedOfEvery = (members) => {
  const ids = members.map(({ value }) => value.id);
  return { ...expectedColumns(members), merged: ids, replayed: ids };
};

function inputOf(trial) {
  const records = trial.hubs.flatMap((hub) =>
    trial.partitions(hub).flatMap((events, partition) =>
      arrive([events], trial.delayMs).map((record, sequenceNumber) => {
        return { ...record, finerNs: 0, partition, sequenceNumber, hub };
      }),
    ),
  );
  const onTime = records.filter((record) => !isBehind(record));
  const isTie = (a, b) => a.key === b.key && a.time === b.time && a.partition !== b.partition;
  trial.note("a late event", onTime.length < records.length);
  trial.note(
    "a tie across partitions",
    onTime.some((a) => onTime.some((b) => isTie(a, b))),
  );
  return { onTime, late: valuesOf(records.filter(isBehind)) };
}

/** Runs the step, with a window after it that must find each of its rows on time. */
async function check(trial, { window }, stepOf, expectedOf) {
  const run = await trial.run((first, ...others) => {
    const rows = stepOf(trial.keyed(others.length > 0 ? first.union(...others) : first));
    rows.to(out()).late.to(out("late"));
    rows
      .map((row) => row.event?.id ?? row.events ?? row.id)
      .keyBy(() => "all")
      .window(windowsOf(window))
      .aggregate("next", tally)
      .to(out("windows"));
  });
  const { onTime, late } = inputOf(trial);
  const expected = expectedOf(onTime);
  const next = expected.map(({ value, time }) => {
    const id = value.event?.id ?? value.events ?? value.id;
    return { value: id, time, key: "all", watermark: -Infinity };
  });
  expect(textByKey(run.rows("out"))).toEqual(textByKey(valuesOf(expected)));
  expectSameRows(run.rows("late"), late);
  expectSameRows(run.rows("windows"), valuesOf(expectedWindows(next, window, expectedTally).rows));
  expect(run.deadLetters()).toEqual([]);
}

/** The order of one key's rows counts. That among keys is open, since they are on several shards. */
function textByKey(rows) {
  const round = (name, v) => (name === "stddev" && v !== null ? Number(v.toFixed(6)) : v);
  return rows
    .toSorted((a, b) => JSON.stringify(a.key).localeCompare(JSON.stringify(b.key)))
    .map((row) => JSON.stringify(row, round));
}

test("lag gives the reference's rows, in its order", async () => {
  const shape = { within, hubs, picks, back: fc.constantFrom(1, 1, 2, 3), window: anyWindows };
  await forAllTrials(shape, CASES, (trial, s) => {
    const options = { within: s.within, back: s.back, when: s.picks ? isLeft : () => true };
    const stepOf = (events) => events.lag("step", options);
    return check(trial, s, stepOf, (records) => reference.lag(records, options));
  });
});

test("trailing gives the reference's rows, with every aggregate", async () => {
  await forAllTrials({ within, hubs, picks, window: anyWindows }, CASES, (trial, s) => {
    const options = { within: s.within, when: s.picks ? isLeft : () => true };
    const stepOf = (events) => events.trailing("step", everyColumn, options);
    return check(trial, s, stepOf, (all) => reference.trailing(all, options, expectedOfEvery));
  });
});

test("sliding windows give the reference's rows, with every aggregate", async () => {
  await forAllTrials({ within, hubs, window: anyWindows }, CASES, (trial, s) => {
    const sizeMs = s.within + 1;
    const stepOf = (events) => events.window(sliding(sizeMs)).aggregate("step", everyColumn);
    return check(trial, s, stepOf, (all) => reference.sliding(all, sizeMs, expectedOfEvery));
  });
});

test("after inOrder, fold and process meet events in order, with timers among them", async () => {
  const shape = { hubs, quietMs: fc.integer({ min: 1, max: 8 }) };
  await forAllTrials(shape, [...CASES, "a timer between events"], async (trial, s) => {
    const run = await trial.run((first, ...others) => {
      const events = trial.keyed(others.length > 0 ? first.union(...others) : first);
      const ordered = events.inOrder("order").to(out());
      ordered.fold("ids", [], (ids, e) => [...ids, e.id]).to(out("folded"));
      const handlers = {
        onEvent(e, context) {
          context.setTimer("quiet", e.time + s.quietMs);
          const { key, source, partition, sequenceNumber, properties } = context;
          return [{ key, from: [source, +partition, sequenceNumber, Object.keys(properties)] }];
        },
        onTimer: ({ time }, { key }) => [{ key, quietAt: time.getTime() }],
      };
      ordered.process("watch", handlers).to(out("watched"));
    });
    const { onTime, late } = inputOf(trial);
    const sorted = reference.inOrder(onTime);
    const watched = sorted.flatMap(({ key, time, hub, partition, sequenceNumber }, index) => {
      const nextMs = sorted.slice(index + 1).find((other) => other.key === key)?.time ?? Infinity;
      const quietAt = time + s.quietMs;
      trial.note("a timer between events", quietAt <= nextMs && nextMs !== Infinity);
      const row = { key, from: [hub, partition, sequenceNumber, ["padding"]] };
      return quietAt <= nextMs ? [row, { key, quietAt }] : [row];
    });
    expect(textByKey(run.rows("out"))).toEqual(textByKey(valuesOf(sorted)));
    expect(textByKey(run.rows("watched"))).toEqual(textByKey(watched));
    for (const { key } of sorted) {
      const ids = sorted.filter((record) => record.key === key).map(({ value }) => value.id);
      expect(run.rows("folded").findLast((row) => row.key === key).value).toEqual(ids);
    }
    expectSameRows(run.lateEvents(), late);
  });
});
