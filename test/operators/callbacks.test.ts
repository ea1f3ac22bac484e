import { aggregator, count, hopping, session, tumbling } from "onceflow";
import { describe, expect, test } from "vitest";
import { at, lettersOf, NOON, story } from "../support/stories.js";

const keyed = (events) => events.keyBy((e) => e.k ?? "a");

function pushThenThrow(list, e) {
  list.push(e.t);
  if (e.bad) throw new Error("bad event");
  return list;
}
const seen = (add = pushThenThrow) =>
  aggregator({ initial: () => [], add, merge: (a, b) => (a.push(...b), a) });

describe.each([1, 2, 1000])("a refused event leaves no trace, in batches of %i", (batchSize) => {
  async function rowsAfter(steps, events) {
    const run = story((e) => steps(e.keyBy((e) => e.k ?? "a", { partitioned: true })), {
      batchSize,
      source: { watermarkDelay: "1h" },
    });
    await run.deliver(events);
    await run.finish();
    expect(run.deadLetters().map(({ value }) => value)).toEqual(events.filter((e) => e.bad));
    return run.rows();
  }
  const mixed = [{ t: 1 }, { t: 2, bad: true }, { t: 3 }, { t: 4, bad: true, k: "b" }];

  test("in fold", async () => {
    const rows = await rowsAfter((e) => e.fold("f", [], pushThenThrow), mixed);
    expect(rows).toEqual([{ key: "a", value: [1, 3] }]);
  });

  test("in hopping windows, even if only the second one throws", async () => {
    const add = (list, e) => pushThenThrow(list, { t: e.t, bad: e.bad && list.includes(25) });
    const rows = await rowsAfter(
      (e) => e.window(hopping("20s", "10s")).aggregate("w", { n: count(), seen: seen(add) }),
      [{ t: 5 }, { t: 25 }, { t: 15, bad: true }, { t: 16 }],
    );
    expect(rows.map(({ n, seen }) => [n, ...seen])).toEqual([
      [1, 5],
      [2, 5, 16],
      [2, 25, 16],
      [1, 25],
    ]);
  });

  test("in sessions that it would have joined or lengthened", async () => {
    const rows = await rowsAfter(
      (e) => e.window(session("10s")).aggregate("w", { n: count(), seen: seen() }),
      [{ t: 0 }, { t: 20 }, { t: 10, bad: true }, { t: 25, bad: true }],
    );
    expect(rows).toMatchObject([
      { windowEnd: at(10), n: 1, seen: [0] },
      { windowEnd: at(30), n: 1, seen: [20] },
    ]);
  });

  test("in process: no state, timer or row", async () => {
    const handlers = {
      initial: () => [],
      *onEvent(e, context) {
        context.setTimer(`t${e.t}`, at(e.t));
        yield e.t;
        pushThenThrow(context.state, e);
      },
      onTimer: ({ name }, { state }) => [[name, ...state]],
    };
    const rows = await rowsAfter((e) => e.process("p", handlers), mixed);
    expect(rows).toEqual([1, 3, ["t1", 1, 3], ["t3", 1, 3]]);
  });
});

const keepers = {
  fold: (e, make) => e.fold("keep", null, (kept) => kept ?? make()).map((row) => row.value),
  aggregate: (e, make) =>
    e
      .aggregate("keep", { v: aggregator({ initial: () => null, add: (kept) => kept ?? make() }) })
      .map((row) => row.v),
  process: (e, make) =>
    e.process("keep", { onEvent: (_, context) => [(context.state ??= make())] }),
};

describe.each(Object.entries(keepers))("the state of %s", (_, keep) => {
  test("keeps Date, bigint, Map, Set and bytes across a restart", async () => {
    const rich = () => ({
      map: new Map([[at(1), new Set([2n ** 70n, NaN])]]),
      bytes: [Uint8Array.of(0, 255), Buffer.of(1)],
      $: undefined,
    });
    const values = [rich(), "made again"];
    const run = story((e) => keep(keyed(e), () => values.shift()), { snapshotEvery: 2 });
    for (let round = 0; round < 4; round++) {
      await run.deliver([{}]);
      run.restart();
    }
    expect(run.rows().at(-1)).toStrictEqual(rich());
  });

  test.each([
    [{ link: new URL("file:///a") }, "an instance of URL at .*link"],
    [{ call: () => 1 }, "a function at .*call"],
  ])("refuses anything else by name, and loses nothing", async (value, what) => {
    let make = () => value;
    const run = story((e) => keep(keyed(e), () => make()));
    const message = new RegExp(`UNSTORABLE_VALUE: the state of step "keep" holds ${what}`);
    await expect(run.deliver([{}])).rejects.toThrow(message);
    make = () => "fixed";
    await run.deliver();
    expect(run.rows()).toEqual(["fixed"]);
  });
});

test("a record that cannot cross the shuffle stops the shard by name", async () => {
  const run = story((e) => keyed(e.map(() => new URL("file:///a"))).dedupe("d", { within: 1 }));
  await expect(run.deliver([{}])).rejects.toThrow(/shuffle to step "d" holds an instance of URL/);
});

test('onError: "halt" commits nothing until the event is taken, but lets late ones by', async () => {
  let isFixed = false;
  const run = story(
    (events) =>
      keyed(events.map((e) => (isFixed ? e : (pushThenThrow([], e), e))))
        .window(tumbling("1m"))
        .aggregate("w", { n: count() }),
    { options: { onError: "halt" } },
  );
  const events = [{ t: 0 }, { t: 1, bad: true }, { t: 60 }, { t: 2 }];
  await expect(run.deliver(events)).rejects.toThrow(/HALTED.*"map#1" refused in\/0\/1/);
  expect([run.rows(), run.deadLetters()]).toEqual([[], []]);
  isFixed = true;
  await run.deliver();
  expect(run.rows()).toMatchObject([{ n: 2 }]);
  expect(lettersOf(run)).toEqual(["w LATE"]);
});

test.each([
  ["map#1", (e) => e.map(() => Promise.reject(new Error("unseen")))],
  ["filter#1", (e) => e.filter(() => Promise.resolve(false))],
  ["flatMap#1", (e) => e.flatMap(() => "text")],
  ["p", (e) => keyed(e).process("p", { onEvent: () => ({ not: "an array" }) })],
])("a result that %s cannot use is a dead letter", async (step, steps) => {
  const run = story(steps);
  await run.deliver([{}]);
  expect([run.rows(), lettersOf(run)]).toEqual([[], [`${step} BAD_VALUE`]]);
});

test("callbacks get the same metadata before and after a shuffle", async () => {
  const before = [];
  const run = story(
    (events) =>
      keyed(events.filter((_, metadata) => before.push(metadata)))
        .dedupe("d", { within: 0 })
        .map((_, metadata) => metadata),
    { partitions: 2 },
  );
  const sent = { partitionKey: "pk", properties: { n: 1 }, systemProperties: { device: "d" } };
  await run.advance("10s");
  await run.deliver([{ t: -5 }], { partition: 1, ...sent });
  const origin = { source: "in", partition: "1", sequenceNumber: 0, enqueuedTime: at(10) };
  expect(before).toEqual([{ ...sent, ...origin, uid: "in/1/0", eventTime: at(-5) }]);
  expect(run.rows()).toEqual(before);
});

test("a window's row has its last millisecond, and no event behind it", async () => {
  const run = story((events) =>
    keyed(events)
      .window(tumbling("1m"))
      .aggregate("w", { n: count() })
      .map((_, metadata) => metadata),
  );
  await run.deliver([{ t: 0 }, { t: 60 }]);
  expect(run.rows()).toMatchObject([
    { source: "shuffle-1", sequenceNumber: -1, enqueuedTime: NOON, eventTime: at(59.999) },
  ]);
});

test("uids are distinct through splits, flatMap, union and steps, and survive a crash", async () => {
  async function uidsWith(point?) {
    const run = story(
      (events) => {
        const doubled = events.flatMap((e) => [e, e]);
        const made = keyed(events).process("a/b é", { onEvent: (e) => [e, e] });
        return events.union(events, doubled, doubled.union(made)).map((_, { uid }) => uid);
      },
      { partitions: 2 },
    );
    if (point) run.crashOnce(point, { skip: 1 });
    await run.deliver([{}, [{}, {}], {}]);
    await run.restartAndRedeliver();
    expect(run.crashes).toBe(point ? 1 : 0);
    return run.rows().sort();
  }
  const uids = await uidsWith();
  expect(new Set(uids).size).toBe(4 * 8);
  expect(uids.join("")).toMatch(/^[!-~]+$/);
  expect(await uidsWith("before-commit")).toEqual(uids);
  expect(await uidsWith("after-commit")).toEqual(uids);
});
