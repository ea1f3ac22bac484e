import { inspect, isDeepStrictEqual, types } from "node:util";
import { deserialize, serialize } from "node:v8";
import fc from "fast-check";
import { pipeline } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { pagesBucketOf, wholeKey } from "../../../src/operators/process/cells.js";
import { cellReaderOf } from "../../../src/engine/deploy/migration.js";
import { clone } from "../../../src/values/clone.js";
import { encodeValue } from "../../../src/values/storable.js";
import { out } from "../../support/stories.js";
import { Driver, range } from "./driver.js";

const TEXT = "x".repeat(160);
const item = (n) => ({ n, text: TEXT });
const items = (length) => range(length).map(item);
const named = (length) => range(length).map((n) => [n % 3 ? `k${n}` : `${n}`, item(n)]);
const initial = () => ({
  count: 0,
  list: items(48),
  map: new Map([...named(48), ["inner", items(48)], [new Date(0), item(0)]]),
  set: new Set([...range(48).map((n) => TEXT + n), 1, 1n, "1", true, null, undefined, NaN]),
  fields: Object.fromEntries(named(48)),
  bare: Object.setPrototypeOf(Object.fromEntries(named(48)), null),
});
const nameOf = (n) => ["__proto__", "constructor", "$", `${n}`][n % 12] ?? `k${n}`;
const memberOf = (n) => [1, 1n, "1", true, "true", null, undefined, NaN, -0][n % 16] ?? TEXT + n;
const first = (iterable) => iterable[Symbol.iterator]().next().value;

/** What keeps a collection in pages. Each takes the state and a number, and gives what it saw. */
const PARTIAL = [
  (s) => s.count++,
  (s, n) => s.list.push(item(n), n),
  (s, n) => s.list.unshift(item(n), null),
  (s) => [s.list.pop(), s.list.shift(), s.list.length],
  (s, n) => [s.list.at(-n), s.list[n], n in s.list, s.list.slice(-2), s.list["01"], s.list[-1]],
  (s, n) => s.list.splice(0, n % 20),
  (s, n) => s.list.splice(-1, 0, item(n)),
  (s, n) => (s.list[n % (s.list.length + 1)] = items(n)),
  (s, n) => Array.isArray(s.list[n]) && s.list[n].push(n),
  (s, n) => s.list[n]?.text && s.list[n].n++,
  (s, n) => (s.list.length = Math.max(0, s.list.length - (n % 5))),
  (s, n) => [s.list === s["list"], Object.is(s.list[n], s.list.at(n)), Array.isArray(s.list)],
  (s, n) => s.map.set(nameOf(n), item(n)).size,
  (s, n) => [s.map.get(nameOf(n)), s.map.has(n), s.map instanceof Map],
  (s, n) => [s.map.delete(nameOf(n)), n % 2 && s.map.set(nameOf(n), n).size],
  (s) => s.map.delete(first(s.map.keys())),
  (s, n) => s.map.get("inner")?.push(item(n)),
  (s, n) => (n % 2 ? s.map.set("inner", items(n)).size : s.map.delete("inner")),
  (s) => s.map.has("inner") && ([s.list] = [s.map.get("inner"), s.map.set("inner", s.list)]).length,
  (s, n) => [
    s.set.has(memberOf(n)),
    s.set.add(memberOf(n + 1)).size,
    s.set.delete(memberOf(n + 2)),
  ],
  (s, n) => s.set.add(item(n)).size,
  ...["fields", "bare"].flatMap((at) => [
    (s, n) => nameOf(n) !== "__proto__" && (s[at][nameOf(n)] = item(n)),
    (s, n) => [nameOf(n) in s[at], Object.hasOwn(s[at], nameOf(n)), typeof s[at][nameOf(n)]],
    (s, n) => delete s[at][nameOf(n)],
    (s, n) => s[at][`k${n}`] && s[at][`k${n}`].n++,
  ]),
  () => {
    throw new Error("refused");
  },
];

const WHOLE = [
  (s) => s,
  (s) => structuredClone(s),
  // Node 20 takes any proxy whose first item is null for a revoked one.
  (s) => s.list[0] !== null && s.twin?.[0] !== null && inspect(s, { depth: 4, compact: false }),
  (s) => [JSON.stringify([s.list, s.fields, s.bare]), Object.keys(s.fields), { ...s.bare }],
  (s) => [isDeepStrictEqual(s.map, clone(s.map)), isDeepStrictEqual(s.set, new Set())],
  (s) => [isDeepStrictEqual(s.list, clone(s.list)), isDeepStrictEqual(clone(s.fields), s.fields)],
  (s) => deserialize(serialize(s.list)),
  (s, n) => Map.prototype.has.call(s.map, nameOf(n)),
  (s) => s.list.sort((a, b) => (b?.n ?? 0) - (a?.n ?? 0)).length,
  (s, n) => [s.list.splice(n, 3, n), s.list.reverse().indexOf(s.list[n])],
  (s, n) => (s.list = [...s.list, item(n)].concat(s.list.slice(0, 9))).length,
  (s, n) => [(s.twin = s.list), s.twin.push(n), s.list.length].slice(1),
  (s, n) => (s.twin = s.list[n]),
  (s) => Object.isFrozen(Object.freeze(s.list)),
  (s) => Object.defineProperty(s.fields, "__proto__", { value: 1, enumerable: true }) && 0,
  (s) => [...s.map.entries(), ...s.set.entries(), ...s.set.keys()],
  (s) =>
    s.map.forEach((_, key, map) => key?.length === 2 && map.delete(key) && map.set(`${key}+`, 1)),
  (s) => [...s.set].filter((member) => member?.text && s.set.delete(member)),
  (s, n) => [s.set.clear(), s.set.add(n).size, s.set.has(1)],
  (s, n) => Object.assign(s, n % 2 ? initial() : { list: items(n) }) && 0,
];

const ACTIONS = [...PARTIAL, ...WHOLE];
const actionOf = fc.oneof(
  { weight: 30, arbitrary: fc.nat(PARTIAL.length - 1) },
  fc.integer({ min: PARTIAL.length, max: ACTIONS.length - 1 }),
);
const callOf = fc.array(fc.tuple(actionOf, fc.nat(70)), { minLength: 1, maxLength: 4 });
const perform = (state, steps) => steps.map(([action, n]) => ACTIONS[action](state, n));
/** Unlike `toEqual`, it minds the order of entries. */
const textOf = (value) => encodeValue(value, "a test's value");
/** The engine words a write to a frozen object otherwise if that is behind a proxy. */
const reasonOf = (error) => (error instanceof TypeError ? error.name : error.message);

test("whatever a handler does to a large state, it sees what it would in a plain one", () => {
  let pagedCalls = 0;
  const calls = fc.array(callOf, { minLength: 10, maxLength: 30 });
  const property = fc.property(calls, fc.integer({ min: 1, max: 12 }), (calls, batchSize) => {
    let plain = initial();
    const expected = [];
    const expectedKept = [];
    for (const steps of calls) {
      const draft = clone(plain);
      try {
        expected.push(textOf(perform(draft, steps)));
        plain = draft;
      } catch (error) {
        expected.push(reasonOf(error));
      }
      expectedKept.push(draft);
    }

    const kept = [];
    const driver = new Driver({
      initial,
      onEvent({ index }, { state }) {
        if (index === undefined) return;
        pagedCalls += Number(types.isProxy((kept[index] = state).map));
        return [perform(state, calls[index])];
      },
    });
    const events = [{}, ...calls.map((_, index) => ({ index }))];
    while (events.length > 0) driver.batch(events.splice(0, batchSize));
    const results = driver.results.map(({ row, refused }) =>
      refused ? reasonOf(refused) : textOf(row),
    );
    expect(results).toEqual(expected);
    const read = cellReaderOf(driver.data);
    expect(textOf(wholeKey("a", read("", "a"), read)[3])).toBe(textOf(plain));
    // Each call's state is still as that call left it.
    for (const index of [0, 3, 8]) expect(textOf(kept[index])).toBe(textOf(expectedKept[index]));

    // No page or position is left behind when all but one new collection have gone.
    driver.deploy({ onEvent: ({ stays }, context) => void (context.state = { stays }) });
    driver.batch([{ stays: 1 }]);
    expect(driver.buckets()).toEqual([""]);
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
  expect(pagedCalls).toBeGreaterThan(500);
});

const GROWING = {
  array: [() => [], (list, n) => list.push(item(n)), (list) => list.shift()],
  "array in an object": [() => ({ all: [] }), (s, n) => s.all.unshift(n), (s) => s.all.pop()],
  Map: [() => new Map(), (map, n) => map.set(n, item(n)), (map) => map.delete(first(map.keys()))],
  Set: [() => new Set(), (set, n) => set.add(`id-${n}`), (set) => set.delete(first(set))],
  dictionary: [() => ({}), (all, n) => (all[`id-${n}`] = n), (all, n) => delete all[`id-${n}`]],
  "arrays in a large Map": [
    () => new Map(named(48).map(([name, one]) => [name, [one]])),
    (map, n) => map.get("k1").push(item(n)),
    (map) => map.get("k1").shift(),
  ],
};

describe.each(Object.entries(GROWING))("a growing %s", (_, [initial, add, remove]) => {
  const handlers = {
    initial,
    onEvent({ n, leaving }, { state }) {
      if (n !== undefined) add(state, n);
      if (leaving !== undefined) remove(state, leaving);
    },
  };
  const feed = (driver, from, until, eventOf) => {
    const before = driver.loggedCharacters;
    for (let n = from; n < until; n += 200) driver.batch(range(200).map((i) => eventOf(n + i)));
    return driver.loggedCharacters - before;
  };

  test("logs what a batch adds, and frees what it removes", () => {
    const driver = new Driver(handlers);
    const logged = range(4).map((i) => feed(driver, i * 1000, (i + 1) * 1000, (n) => ({ n })));
    expect(logged[3]).toBeLessThan(1.3 * logged[1]);
    const sizes = () => [driver.data.bytes, driver.data.buckets.get("#positions:a")?.size ?? 0];
    const [bytes, positions] = sizes();
    feed(driver, 0, 4000, (n) => ({ n: n + 4000, leaving: n }));
    expect(sizes()[0]).toBeLessThan(1.15 * bytes);
    expect(sizes()[1]).toBe(positions);
    expect(driver.results).toEqual([]);
  });
});

/** A driver whose key has the large state, and whose events are functions of the context. */
function paged(ttlMs) {
  const driver = new Driver({ initial, onEvent: ({ act }, context) => act(context) }, ttlMs);
  driver.act = (...acts) => driver.batch(acts.map((act) => ({ act })));
  driver.act(...range(2).map(() => (context) => void context.state));
  expect(driver.buckets()).toContain(pagesBucketOf("a"));
  return driver;
}

test("the pages of a collection go with it, nested or not, while others stay", () => {
  const driver = paged();
  const idsOf = (bucket) => new Set([...driver.data.buckets.get(bucket).keys()].map((k) => k[0]));
  expect([idsOf("pages:a").size, idsOf("#positions:a").size]).toEqual([6, 4]);
  driver.act((context) => void (context.state = context.state.set));
  expect([idsOf("pages:a").size, idsOf("#positions:a").size]).toEqual([1, 1]);
});

test.each([
  ["clearState", (context) => context.clearState(), -Infinity],
  ["its ttl", () => undefined, 1000],
])("%s forgets a key's pages", (_, act, watermark) => {
  const driver = paged(1000);
  driver.batch([{ act, watermark }]);
  expect([driver.buckets(), driver.data.bytes]).toEqual([[], 0]);
});

test("structuredClone works in a single call, and is the built-in one again after it", () => {
  const builtIn = structuredClone;
  const driver = paged();
  let calls = 0;
  driver.act(({ state }) => [calls++, structuredClone(state)]);
  driver.act(({ state }) => structuredClone(state).missing.field);
  expect(driver.rows()).toEqual([0, initial()]);
  expect(structuredClone).toBe(builtIn);
});

test("what a handler keeps of a large state is no way into it, and can be put back", () => {
  const driver = paged();
  const shared = item(-1);
  let kept;
  driver.act(
    ({ state }) => void (kept = state).list.push(shared),
    ({ state }) => [(state.list.shift(), shared.n--, kept.list.pop(), state.list.at(-1).n)],
  );
  driver.act(
    ({ state }) => [kept.map.delete("k1"), state.map.has("k1"), state.list.length],
    (context) => void (context.state = kept),
  );
  driver.act(({ state }) => [state.map.has("k1"), state.list[0].n]);
  expect(driver.rows()).toEqual([-1, true, true, 48, false, 0]);
});

test("a context that is first read after its call has the state as it was then", () => {
  const driver = paged();
  let kept;
  driver.act(
    (context) => void (kept = context),
    ({ state }) => void state.list.splice(0, 5),
  );
  expect(clone(kept.state)).toEqual(initial());
});

test.each([
  [(s) => s.list.push({ call() {} }), /holds a function at \.state\.list\[48\]\.call/],
  [
    (s) => (s.fields.link = new URL("file:///a")),
    /holds an instance of URL at \.state\.fields\.link/,
  ],
  [(s) => s.list.push(s.list), /holds a cycle/],
])("what cannot be stored in a large state is refused by its path", (spoil, message) => {
  expect(() => paged().act(({ state }) => void spoil(state))).toThrow(message);
});

test("a handler that reads a whole collection at every call is mostly given a plain one", () => {
  const driver = paged();
  const act = ({ state }) => [[...state.list].length && types.isProxy(state.list)];
  for (let batch = 0; batch < 30; batch++) driver.act(...range(10).map(() => act));
  expect(driver.rows().filter(Boolean).length).toBeLessThan(6);
});

test("a large state survives restarts and snapshots, and `migrate` gets all of it, plain", async () => {
  const onEvent = ({ n }, { state }) => (n === undefined ? [state] : void state.list.push(n));
  const appOf = (more) =>
    pipeline("app", (p) => {
      const keyed = p.eventHub("in").keyBy(() => "a");
      keyed.process("p", { initial, onEvent, ...more }).to(out());
    });
  const run = testPipeline(appOf(), { snapshotEvery: 2, batchSize: 100 });
  for (const from of [0, 300]) {
    await run.deliver(range(300).map((n) => ({ n: from + n })));
    run.restart();
  }
  const whole = { ...initial(), list: [...items(48), ...range(600)] };
  const migrate = (state) => ({ ...state, wasPlain: !types.isProxy(state.list) });
  run.restart(appOf({ version: 2, migrate }));
  await run.deliver([{ n: 600 }, {}]);
  expect(run.rows()).toEqual([{ ...whole, list: [...whole.list, 600], wasPlain: true }]);
});
