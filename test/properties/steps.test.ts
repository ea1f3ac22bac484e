import fc from "fast-check";
import { count } from "onceflow";
import { expect, test } from "vitest";
import * as reference from "../reference/steps.js";
import { arrive, isBehind } from "../reference/time.js";
import { out } from "../support/stories.js";
import { expectedTally, tally } from "./columns.js";
import { expectSameRows, forAllTrials, valuesOf } from "./trial.js";
import { anyWindows, expectedWindows, windowsOf } from "./windows.js";

const within = fc.integer({ min: 0, max: 8 });
const type = fc.constantFrom("inner", "left", "full");
const hubs = fc.constantFrom(1, 2);
const isLeft = (e) => e.side === "left";

function noteJoin(trial, { rows, late }) {
  trial.note("a late event", late.length > 0);
  for (const { key, left, right } of valuesOf(rows)) {
    trial.note(left === null ? "a lone right" : right === null ? "a lone left" : "a pair", true);
    trial.note("a null key", key === null);
  }
}

const JOIN_CASES = ["a late event", "a pair", "a lone left", "a lone right", "a null key"];

test("joins give the reference's rows, at times that a later window finds on time", async () => {
  const shape = { within, type, hubs, window: anyWindows, regroups: fc.boolean() };
  await forAllTrials(shape, JOIN_CASES, async (trial, s) => {
    const run = await trial.run((first, second = first) => {
      const lefts = trial.keyed(first.filter(isLeft));
      const rights = trial.keyed(second.filter((e) => !isLeft(e)));
      const pairs = lefts.join("j", rights, { within: s.within, type: s.type }).to(out());
      pairs.late.to(out("late"));
      const next = s.regroups ? pairs.keyBy(() => "all") : pairs;
      next.window(windowsOf(s.window)).aggregate("w", tally).to(out("windows"));
    });
    const lefts = trial.records().filter(({ value }) => isLeft(value));
    const rights = trial.records().filter(({ value }) => !isLeft(value));
    const joined = reference.join(lefts, rights, s.within, s.type);
    const next = joined.rows.map((row) => (s.regroups ? { ...row, key: "all" } : row));
    const windows = expectedWindows(next, s.window, expectedTally);
    expectSameRows(run.rows("out"), valuesOf(joined.rows));
    expectSameRows(run.rows("late"), valuesOf(joined.late));
    expectSameRows(run.rows("windows"), valuesOf(windows.rows));
    expect(run.deadLetters()).toEqual([]);
    noteJoin(trial, joined);
  });
});

test("events join a window's rows, on either side, or themselves", async () => {
  const sides = fc.constantFrom(["events", "rows"], ["rows", "events"], ["events", "events"]);
  const shape = { within, type, hubs, sides, window: anyWindows, keysAgain: fc.boolean() };
  await forAllTrials(shape, JOIN_CASES, async (trial, s) => {
    const run = await trial.run((first, second = first) => {
      const rows = trial.keyed(second).window(windowsOf(s.window)).aggregate("w", { n: count() });
      rows.late.to(out("missed"));
      const streams = { events: trial.keyed(first), rows: s.keysAgain ? trial.keyed(rows) : rows };
      const [left, right] = s.sides.map((side) => streams[side]);
      left.join("j", right, { within: s.within, type: s.type }).to(out());
    });
    const [events, others = events] = trial.hubs.map((hub) =>
      arrive(trial.partitions(hub), trial.delayMs),
    );
    const { rows } = expectedWindows(others, s.window, (members) => ({ n: members.length }));
    const [lefts, rights] = s.sides.map((side) => ({ events, rows })[side]);
    const joined = reference.join(lefts, rights, s.within, s.type);
    expectSameRows(run.rows("out"), valuesOf(joined.rows));
    expectSameRows(run.lateEvents(), valuesOf(joined.late));
    noteJoin(trial, joined);
  });
});

test("dedupe keeps what the reference keeps", async () => {
  const shape = { within, window: anyWindows };
  await forAllTrials(shape, ["a late event", "a repeat", "any order"], async (trial, s) => {
    const run = await trial.run((events) => {
      const kept = trial.keyed(events).dedupe("d", { within: s.within }).to(out());
      kept.window(windowsOf(s.window)).aggregate("w", tally).to(out("windows"));
    });
    const { rows, late } = reference.dedupe(trial.records(), s.within);
    const onTime = trial.records().filter((record) => !isBehind(record));
    const kept = onTime.filter(({ value }) => run.rows("out").some(({ id }) => id === value.id));
    const windows = expectedWindows(kept, s.window, expectedTally);
    expectSameRows(run.rows("out"), valuesOf(trial.keysStay ? rows : kept));
    expectSameRows(run.lateEvents(), valuesOf(late));
    expectSameRows(run.rows("windows"), valuesOf(windows.rows));

    // Across partitions, which repeat comes first is open. The choice must fit some order.
    for (const record of onTime) {
      const near = kept.filter(
        (k) => k.key === record.key && reference.areNear(k, record, s.within),
      );
      if (kept.includes(record)) expect(near).toEqual([record]);
      else expect(near).not.toEqual([]);
    }
    trial.note("a late event", late.length > 0);
    trial.note(trial.keysStay ? "a repeat" : "any order", kept.length < onTime.length);
  });
});

/** One program for the engine and the reference. Its two timers never tie: one is always even. */
function program(trial, quietMs) {
  const even = (time) => time + (time & 1);
  return {
    onEvent(event, key) {
      key.set([...(key.get() ?? []), event.id]);
      key.setTimer("quiet", even(event.time + quietMs));
      if (event.amount === 1) key.setTimer("beat", even(event.time) + 1);
      if (event.amount === 2) key.clearTimer("beat");
      if (event.amount === 3) key.set(undefined);
      return [{ key: key.name, event: event.id, state: key.get() ?? null }];
    },
    onTimer(name, time, key) {
      const row = { key: key.name, timer: name, time, state: key.get() ?? null };
      if (name === "beat") key.setTimer("beat", time + 4);
      else if (row.state?.length > 2) key.set(undefined);
      trial.note(name, true);
      return [row];
    },
  };
}

const ofContext = (context) => ({
  name: context.key,
  get: () => context.state,
  set: (state) => (state === undefined ? context.clearState() : (context.state = state)),
  setTimer: context.setTimer,
  clearTimer: context.clearTimer,
});

const ofSlot = (slot) => ({
  name: slot.key,
  get: () => slot.state,
  set: (state) => (slot.state = state),
  setTimer: (name, time) => slot.timers.set(name, time),
  clearTimer: (name) => slot.timers.delete(name),
});

test("process sees events, timers and expiry in the reference's order", async () => {
  const shape = { quietMs: within, ttl: fc.constantFrom(undefined, 1, 6, 15) };
  await forAllTrials(shape, ["quiet", "beat", "an expiry", "a shuffle"], async (trial, s) => {
    // With several senders, the order of timers and events depends on whose chunks come first.
    if (!s.partitioned) trial = trial.with({ partitions: 1 });
    const { onEvent, onTimer } = program(trial, s.quietMs);
    const run = await trial.run((events) =>
      trial
        .keyed(events.filter(isLeft))
        .process("p", {
          onEvent: (event, context) => onEvent(event, ofContext(context)),
          onTimer: ({ name, time }, context) => onTimer(name, time.getTime(), ofContext(context)),
          ttl: s.ttl,
        })
        .to(out()),
    );
    const expectedWith = (ttlMs) =>
      trial.partitions().flatMap((events) => {
        const records = arrive([events], trial.delayMs).filter(({ value }) => isLeft(value));
        const lastWatermark = Math.max(...events.map(({ time }) => time)) - trial.delayMs;
        return reference.process(records, lastWatermark, {
          onEvent: ({ value }, slot) => onEvent(value, ofSlot(slot)),
          onTimer: ({ name, time }, slot) => onTimer(name, time, ofSlot(slot)),
          ttlMs,
        });
      });
    const [actual, expected] = [run.rows(), expectedWith(s.ttl)];
    const inOrderByKey = (rows) =>
      rows.toSorted((a, b) => JSON.stringify(a.key).localeCompare(JSON.stringify(b.key)));
    expect(inOrderByKey(actual)).toEqual(inOrderByKey(expected));
    expect(run.deadLetters()).toEqual([]);
    trial.note("an expiry", JSON.stringify(expected) !== JSON.stringify(expectedWith(undefined)));
    trial.note("a shuffle", !s.partitioned && actual.length > 0);
  });
});
