import { count, pipeline, tumbling } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { join } from "../../src/operators/stateful/join.js";
import { at, lettersOf, NOON, out } from "../support/stories.js";
import { LoneStep } from "./lone-step.js";

/** An event's `m` is its minute after noon. */
function app(steps, { source, ...options } = {}) {
  const timed = { eventTime: (e) => at(e.m * 60), maxEarly: "30d", ...source };
  return pipeline("app", (p) => steps(p.eventHub("in", timed)).to(out()), options);
}
const start = (pipeline, kit) => testPipeline(pipeline, { now: NOON, ...kit });
const side = (events, name) => events.filter((e) => name in e).keyBy(() => "car");

/** Left events have a field `l`, and right ones `r`. Rows are shown as the two, such as "a-x". */
const joining = (rule, options) =>
  app(
    (events) =>
      side(events, "l")
        .join("j", side(events, "r"), rule)
        .map(({ left, right }) => `${left?.l ?? ""}-${right?.r ?? ""}`),
    options,
  );

describe("bounds", () => {
  const toll = [
    { l: "12:00", m: 0 },
    { r: "12:03", m: 3 },
    { l: "12:10", m: 10 },
  ];

  test.each([
    [{ between: [0, "15m"], type: "left" }, ["12:00-12:03", "12:10-"]],
    [{ within: "15m", type: "left" }, ["12:00-12:03", "12:10-12:03"]],
    [{ between: ["-7m", "-7m"], type: "full" }, ["12:00-", "12:10-12:03"]],
    [{ between: [-419_999, 179_999], type: "right" }, ["-12:03"]],
  ])("entries at 12:00 and 12:10, and an exit at 12:03, under %j", async (rule, rows) => {
    const run = start(joining(rule));
    await run.deliver(toll);
    await run.finish();
    expect(run.rows().sort()).toEqual(rows);
  });

  test.each([
    [[0, 5], 0, { left: 6, right: 1 }],
    [[2, 5], 0, { left: 6, right: 0 }],
    [[-5, -2], 0, { left: 0, right: 6 }],
    [[2, 5], 4, { left: 10, right: 3 }],
  ])("%j with lateness %i keeps only what can still match", async (betweenMs, latenessMs, kept) => {
    const events = Array.from({ length: 40 }, (_, id) => {
      return { key: "a", id, port: id % 2, timeMs: id >> 1, watermarkMs: id >> 1 };
    });
    const step = await new LoneStep(join({ betweenMs, latenessMs, type: "full" })).run(events);
    const sizeOf = (bucket) => step.data.buckets.get(bucket)?.size ?? 0;
    expect({ left: sizeOf("left"), right: sizeOf("right") }).toEqual(kept);
  });

  test("a deployment that changes them keeps the waiting events", async () => {
    const run = start(joining({ within: "5m" }));
    await run.deliver([{ l: "a", m: 0 }]);
    run.restart(joining({ between: ["10m", "20m"], type: "left", where: () => true }));
    await run.deliver([
      { r: "soon", m: 4 },
      { r: "x", m: 12 },
      { r: "y", m: 20 },
    ]);
    await run.finish();
    expect(run.rows()).toEqual(["a-x", "a-y"]);
  });

  test.each([
    [{}, "give a bound"],
    [{ within: "1m", between: [0, "1m"] }, "Give only one"],
    [{ between: "1m" }, "give two durations"],
    [{ between: [0, 1, 2] }, "give two durations"],
    [{ between: ["1m", "-1m"] }, "Put the lesser duration first"],
    [{ between: [-Infinity, 0] }, "is not a duration"],
    [{ between: ["--1m", 0] }, "is not a duration"],
    [{ within: "-1m" }, "is not a duration"],
    [{ within: 1, lateness: "-1m" }, "is not a duration"],
    [{ within: 1, where: async () => true }, "cannot be async"],
    [{ within: 1, where: null }, "expected a function"],
    [{ within: 1, on: () => true }, 'no option "on"'],
  ])("%j is refused", (rule, problem) => {
    expect(() => joining(rule)).toThrow(problem);
  });
});

describe("where", () => {
  const names = Array.from({ length: 9 }, (_, n) => `${n}`);
  const lefts = names.map((l) => ({ l, m: 0 }));

  test.each([undefined, 1])(
    "a throw on a record's last pair leaves no trace of it (maxStepBytes %s)",
    async (maxStepBytes) => {
      const where = ({ l }, { r }) =>
        l === "8" && r === "bad" ? l.no.field : r === "bad" || l < 4;
      const run = start(joining({ within: "1m", type: "full", where }, { maxStepBytes }));
      await run.deliver([...lefts, { r: "bad", m: 0 }, { r: "x", m: 0 }, { l: "new", m: 0 }]);
      await run.finish();
      const rows = names.map((l) => (l < 4 ? `${l}-x` : `${l}-`));
      expect(run.rows().sort()).toEqual([...rows, "new-"]);
      expect(run.deadLetters()).toMatchObject([{ step: "j", value: { r: "bad" } }]);
    },
  );

  test("a pairing that is paused keeps its verdicts, and asks nothing twice", async () => {
    const asked = [];
    const where = (left) => (asked.push(left), left % 3 !== 1);
    const definition = join({ betweenMs: [0, 0], type: "inner", where });
    const step = new LoneStep(definition, { firings: 1, isRemote: true });
    await step.run(names.map((_, id) => ({ key: "a", timeMs: 0, port: 0, id })));
    await step.run([{ key: "a", timeMs: 0, port: 1, id: 9 }]);
    expect(step.rows.map(({ value }) => value.left)).toEqual([0, 2, 3, 5, 6, 8]);
    expect(step.most.rows).toBe(2);
    expect(asked).toEqual(names.map(Number));
  });

  test("it gets copies, so changing them changes no row", async () => {
    const where = (left, right) => (left.l = right.r = "changed");
    const run = start(joining({ within: "1m", where }));
    await run.deliver([lefts[0], { r: "x", m: 0 }, lefts[1]]);
    expect(run.rows()).toEqual(["0-x", "1-x"]);
  });

  test("a promise is no verdict", async () => {
    const run = start(joining({ within: "1m", where: () => Promise.resolve(false) }));
    await run.deliver([lefts[0], { r: "x", m: 0 }]);
    expect([run.rows(), lettersOf(run)]).toEqual([[], ["j BAD_VALUE"]]);
  });
});

test("rows have the finer digits of the event whose time they take", async () => {
  const rows = [];
  const { create } = join({ betweenMs: [-1, 1], type: "left" });
  // An event's id stands for its finer digits.
  const step = new LoneStep({
    create(context) {
      const operator = create({ ...context, emit: (row) => rows.push([row.timeMs, row.finerNs]) });
      const onItem = operator.onItem.bind(operator);
      operator.onItem = (item, port) => onItem(Object.assign(item, { finerNs: item.value }), port);
      return operator;
    },
  });
  const event = (port, timeMs, id, key = "a") => ({ key, port, timeMs, id });
  await step.run([event(0, 0, 900), event(0, 1, 100), event(0, 1, 700), event(0, 1, 5, "lone")]);
  await step.run([event(1, 1, 400), { watermarkMs: 9 }]);
  expect(rows.join(" ")).toBe("1,400 1,400 1,700 1,5");
});

describe("lateness", () => {
  test("an unmatched row waits it out, and a later window counts a late pair", async () => {
    const run = start(
      app((events) => {
        const rule = { between: [0, "5m"], type: "left", lateness: "1h" };
        const pairs = side(events, "l").join("j", side(events, "r"), rule);
        pairs.map(({ left, right }) => `${left.l}-${right?.r ?? ""}`).to(out("pairs"));
        return pairs.window(tumbling("10m")).aggregate("w", { n: count() });
      }),
    );
    await run.deliver([{ l: "a", m: 0 }, { l: "b", m: 8 }, { m: 63 }, { r: "x", m: 3 }, { m: 73 }]);
    expect([run.rows("pairs"), run.rows("out")]).toEqual([["a-x"], []]);
    await run.deliver([{ m: 76 }, { r: "too late", m: 9 }]);
    expect(run.rows("pairs")).toEqual(["a-x", "b-"]);
    expect(run.rows("out")).toMatchObject([{ windowStart: NOON, n: 2 }]);
    expect(run.deadLetters()).toMatchObject([
      { step: "j", code: "LATE", reason: expect.stringContaining("beyond the step's lateness") },
    ]);
  });

  test.each([
    [{ between: ["-5m", "-1m"], type: "full" }, 3],
    [{ between: ["-5m", "-1m"], type: "inner" }, 1],
  ])("in silence too, a later window waits for all the rows of %j", async (rule, n) => {
    const run = start(
      app((events) =>
        side(events, "l")
          .join("j", side(events, "r"), { ...rule, lateness: "20m" })
          .keyBy(() => "all")
          .window(tumbling("10m"))
          .aggregate("w", { n: count() }),
      ),
      { partitions: 2 },
    );
    await run.deliver([
      { l: "a", m: 2 },
      { l: "lone", m: 9 },
      { r: "lone", m: 9 },
    ]);
    await run.advance("10m");
    await run.deliver([{ r: "x", m: 0 }]);
    expect(run.rows()).toEqual([]);
    await run.advance("27m");
    expect([run.rows(), lettersOf(run)]).toMatchObject([[{ n }], []]);
  });

  const deduping = (options, source) =>
    app(
      (events) =>
        events
          .keyBy((e) => e.id)
          .dedupe("d", options)
          .map((e) => e.id),
      { source },
    );
  const events = (text) =>
    text.split(" ").map((word) => ({ id: word[0], m: Number(word.slice(1)) }));

  test.each([
    ["1h", ["a", "c", "b"], []],
    [undefined, ["a", "c"], events("a0 b5")],
  ])("dedupe with %s drops a late retry, and keeps a late event", async (lateness, rows, late) => {
    const run = start(deduping({ within: "24h", lateness }, { watermarkDelay: "10m" }));
    await run.deliver(events("a0 c20 a0 b5"));
    expect([run.rows(), run.lateEvents()]).toEqual([rows, late]);
  });

  test("after dedupe, a month's window corrects its row, or else reports the event", async () => {
    const months = (lateness) =>
      app((stream) =>
        stream
          .keyBy((e) => e.id)
          .dedupe("d", { within: "1d", lateness: "6h" })
          .keyBy(() => "account")
          .window(tumbling("1mo"))
          .aggregate("w", { n: count() }, { lateness }),
      );
    const [lenient, strict] = [start(months("6h")), start(months(undefined))];
    // March began 720 minutes before noon.
    for (const run of [lenient, strict]) {
      await run.deliver(events("a-730 c-600"));
      expect(run.rows()).toMatchObject([{ n: 1 }]);
      await run.deliver(events("a-730 b-725"));
    }
    expect([lenient.rows(), lettersOf(lenient)]).toMatchObject([[{ n: 2 }], []]);
    expect([strict.rows(), lettersOf(strict)]).toMatchObject([[{ n: 1 }], ["w LATE"]]);
  });

  test.each([undefined, "10m"])(
    "raising it from %s lets no repeat through whose original is forgotten",
    async (lateness) => {
      const run = start(deduping({ within: "1m", lateness }));
      await run.deliver(events("a0 c60"));
      run.restart(deduping({ within: "1m", lateness: "2h" }));
      await run.deliver(events("d90"));
      run.restart(deduping({ within: "1m", lateness: "3h" }));
      await run.deliver(events("a0 c60 b60 e49"));
      expect(run.rows()).toEqual(["a", "c", "d", "b"]);
      expect(run.lateEvents()).toEqual(events("a0 e49"));
      expect(run.deadLetters()[0].reason).toContain("before lateness was raised");
    },
  );

  test("nor does lowering it and raising it again", async () => {
    const run = start(deduping({ within: "1m", lateness: "2h" }));
    await run.deliver(events("a0 c60"));
    run.restart(deduping({ within: "1m" }));
    await run.deliver(events("d61"));
    run.restart(deduping({ within: "1m", lateness: "2h" }));
    await run.deliver(events("a0"));
    expect([run.rows(), run.lateEvents()]).toEqual([["a", "c", "d"], events("a0")]);
  });

  test("raising a join's contradicts no unmatched row", async () => {
    const run = start(joining({ within: "5m", type: "full" }));
    await run.deliver([{ l: "a", m: 0 }, { m: 30 }]);
    run.restart(joining({ within: "5m", type: "full", lateness: "1h" }));
    await run.deliver([{ r: "x", m: 1 }]);
    await run.finish();
    expect([run.rows(), lettersOf(run)]).toEqual([["a-"], ["j LATE"]]);
  });
});
