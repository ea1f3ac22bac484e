import fc from "fast-check";
import { expect, test } from "vitest";
import { applyChanges } from "../../../src/log/step-data.js";
import { encodeValue } from "../../../src/values/storable.js";
import { Driver, range } from "./driver.js";

/** The rules of firing, by searching every key. */
function reference(batches, ttlMs, { onEvent, onTimer }) {
  const keys = new Map();
  const rows = [];
  let watermarkMs = -Infinity;
  const call = (id, handle) => {
    const key = keys.get(id);
    const set = (kind) => (name, ms) => (key.timers.delete(name), key.timers.set(name, [ms, kind]));
    const context = {
      key: id,
      state: key.state,
      setTimer: set("event-time"),
      setClockTimer: set("clock"),
      clearTimer: (name) => key.timers.delete(name),
    };
    rows.push(...handle(context));
    key.state = context.state;
  };
  const fire = (kind, untilMs) => {
    for (;;) {
      for (const [id, key] of keys)
        if (key.state === undefined && !key.timers.size) keys.delete(id);
      const due = [...keys.keys()].sort().flatMap((id) => {
        const { timers, state, seenMs } = keys.get(id);
        const own = [...timers].filter(([, timer]) => timer[1] === kind);
        const expiry = kind === "clock" || state === undefined ? [] : [[seenMs + ttlMs, id]];
        return [...own.map(([name, [ms]]) => [ms, id, name]), ...expiry];
      });
      const [ms = Infinity, id, name] = due.sort((a, b) => a[0] - b[0] || 0)[0] ?? [];
      if (ms > untilMs) return;
      if (name === undefined) keys.get(id).state = undefined;
      else if (keys.get(id).timers.delete(name)) {
        call(id, (context) => onTimer({ name, time: new Date(ms), kind }, context));
      }
    }
  };
  batches.forEach((events, index) => {
    for (const event of events) {
      const key = keys.get(event.key) ?? { timers: new Map(), seenMs: -Infinity };
      keys.set(event.key, key);
      call(event.key, (context) => onEvent(event, context));
      key.seenMs = Math.max(key.seenMs, event.t);
      fire("event-time", (watermarkMs = Math.max(watermarkMs, event.watermark)));
    }
    fire("clock", index * 10);
    fire("event-time", watermarkMs);
  });
  return rows;
}

const HANDLERS = {
  onEvent({ t, action, name, afterMs }, context) {
    if (action === "count") context.state = (context.state ?? 0) + 1;
    else if (action === "forget") context.state = undefined;
    else context[action](name, t + afterMs);
    return [`${context.key} has ${context.state}`];
  },
  onTimer({ name, time, kind }, context) {
    if (kind === "clock") context.setTimer(`after ${name}`, time.getTime() - 20);
    else if (name === "x") context.setTimer("y", time.getTime() + 2);
    return [`${context.key} ${name} ${time.getTime()} has ${context.state}`];
  },
};

const eventOf = fc.record({
  key: fc.constantFrom("a", "ab", "b", "", "é"),
  action: fc.constantFrom("count", "count", "forget", "setTimer", "setClockTimer", "clearTimer"),
  name: fc.constantFrom("x", "y", "z"),
  afterMs: fc.constantFrom(-5, 0, 5, 10, 20),
  t: fc.constantFrom(-5, 0, 5),
  watermark: fc.constantFrom(-20, -10, 0),
});
const batchesOf = fc
  .array(fc.array(eventOf, { maxLength: 8 }), { minLength: 6, maxLength: 12 })
  .map((batches) =>
    batches.map((events, index) =>
      events.map((e) => ({ ...e, t: e.t + index * 10 - 10, watermark: e.watermark + index * 10 })),
    ),
  );
const ttlOf = fc.constantFrom(Infinity, 10, 25);

function drive(batches, ttlMs, prepare) {
  const driver = new Driver(HANDLERS, ttlMs);
  prepare?.(driver);
  batches.forEach((events, index) => driver.batch(events, index * 10));
  return driver;
}

test("timers and expiries fire in order of time and key, wherever batches pause", () => {
  const property = fc.property(batchesOf, ttlOf, fc.nat(2), (batches, ttlMs, room) => {
    const driver = drive(batches, ttlMs);
    expect(driver.rows()).toEqual(reference(batches, ttlMs, HANDLERS));
    const paused = drive(batches, ttlMs, (driver) => (driver.room = () => room + 1));
    expect(paused.results).toEqual(driver.results);

    paused.batch([{ key: "a", action: "forget", watermark: 1e6 }], 1e6);
    if (ttlMs !== Infinity) expect(paused.buckets()).toEqual([]);
    expect(paused.nextEmitMs).toBe(Infinity);
  });
  fc.assert(property, { seed: 1, numRuns: 150 });
});

test("`needs` names every cell that a batch uses", () => {
  const property = fc.property(batchesOf, ttlOf, (batches, ttlMs) => {
    const partial = drive(batches, ttlMs, (driver) => (driver.loadsOnlyNeeds = true));
    const whole = drive(batches, ttlMs);
    expect([partial.results, partial.data.buckets]).toEqual([whole.results, whole.data.buckets]);
  });
  fc.assert(property, { seed: 2, numRuns: 100 });
});

test("a pause does not let the timer limit count what the firing has yet to reach", () => {
  const handlers = {
    onEvent: ({ t }, { setTimer }) => setTimer(`t${t}`, t + 5),
    onTimer: ({ name, time }, { setTimer }) =>
      name.startsWith("t") ? range(2).forEach((n) => setTimer(n + name, time.getTime() + 1)) : [1],
  };
  const driver = new Driver(handlers);
  driver.room = () => 50;
  driver.batch([...range(1200).map((t) => ({ t })), { key: "b", t: 3000, watermark: 2000 }]);
  expect(driver.results).toHaveLength(2400);
  expect(driver.rows()).toHaveLength(2400);
});

test("clock timers that fall due again during a pause wait for the next batch", () => {
  const driver = new Driver({
    onEvent: (_, { setClockTimer }) => setClockTimer("beat", 0),
    onTimer(_, { key, now, setClockTimer }) {
      if (now < 1000) setClockTimer("beat", now.getTime() + 1);
      return [key];
    },
  });
  Object.assign(driver, { room: () => 2, msPerAttempt: 10 });
  driver.batch([..."abcde"].map((key) => ({ key })));
  expect(driver.rows().join("")).toBe("abcde");
});

test("a ttl that a deployment adds, changes or removes holds for the keys that are there", () => {
  const handlers = { onEvent: (_, context) => [(context.state = (context.state ?? 0) + 1)] };
  const driver = new Driver(handlers);
  driver.room = () => 2;
  const keysAfter = (ttlMs, ...events) => {
    driver.deploy(handlers, ttlMs);
    driver.batch(events);
    return [...driver.data.buckets.get("").keys()].sort().join("");
  };
  const seen = [..."abcdef"].map((key, index) => ({ key, t: index * 10, watermark: 50 }));
  expect(keysAfter(Infinity, ...seen)).toBe("abcdef");
  expect(keysAfter(45, { key: "c", t: 60 })).toBe("bcdef");
  expect(keysAfter(20)).toBe("cef");
  expect(keysAfter(Infinity, { key: "f", t: 100, watermark: 100 })).toBe("cef");
  expect(driver.buckets()).toEqual([""]);
  expect(keysAfter(30)).toBe("f");
});

test("an event that only puts a timer off writes one cell", () => {
  const handlers = {
    onEvent: ({ t }, { setTimer }) => setTimer("x", t + 1000),
    onTimer: () => [1],
  };
  const driver = new Driver(handlers);
  const eventsAt = (t) => range(100).map((n) => ({ key: `k${n}`, t }));
  driver.batch(eventsAt(0));
  const queued = [...driver.data.buckets.get("#timers").keys()];
  driver.batch(eventsAt(10));
  expect(queued.filter((key) => driver.data.buckets.get("#timers").has(key))).toHaveLength(96);
  driver.batch([]);
  expect(driver.nextEmitMs).toBe(1010);
});

test("a released key is converted, takes no more room, and its timers fire", () => {
  const driver = new Driver(HANDLERS, 100);
  const timers = [
    ["z", 30, "clock", 0],
    ["y", 20, "event-time"],
  ];
  const released = { state: 7, seenMs: 5, timers };
  const cells = [...driver.definition.cellFormat.convert(["", "a", released], 1)];
  const buckets = cells.map(([bucket, key, value]) => [bucket, [key, encodeValue(value, "")]]);
  applyChanges(driver.data, { watermarkMs: 0, droppedBuckets: [], buckets });
  expect(driver.data.bytes).toBeLessThan(80 + "a".length + JSON.stringify(released).length);
  driver.batch([{ key: "b", action: "forget", watermark: 20 }], 30);
  driver.batch([{ key: "b", action: "forget", watermark: 105 }], 30);
  expect(driver.rows().slice(1, -1)).toEqual([
    "a y 20 has 7",
    "a z 30 has 7",
    "a after z 10 has 7",
  ]);
  expect(driver.buckets()).toEqual([]);
});
