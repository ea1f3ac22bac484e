import { count, foreachBatch, topK, tumbling } from "onceflow";
import { expect, test } from "vitest";
import { lettersOf, story } from "../../support/stories.js";

async function topOf(events, by, source) {
  const top = topK((e) => e.id, 3, { by });
  const run = story((stream) => stream.window(tumbling("1h")).aggregate("w", { top }), { source });
  await run.deliver(events);
  await run.finish();
  return [run.rows()[0].top, lettersOf(run)];
}

test("a tie goes to the earlier time, down to its finest digit, and then to the value", async () => {
  const events = ["1200004", "1200001", "1200004", "1210000"].map((f, i) => ({ id: 9 - i, f }));
  const source = { eventTime: (e) => `2026-03-01T12:00:00.${e.f}Z` };
  for (const order of [events, events.toReversed()]) {
    expect(await topOf(order, () => 1, source)).toEqual([[8, 7, 9], []]);
  }
});

test("a sort key keeps nulls, and refuses a second kind of value behind one", async () => {
  const events = [null, 2, "text", 1, {}].map((v, id) => ({ id, v }));
  const refused = ["w BAD_VALUE", "w BAD_VALUE"];
  expect(await topOf(events, [{ least: (e) => e.v }])).toEqual([[3, 1, 0], refused]);
  expect(await topOf(events, [{ least: (e) => e.v, nulls: "first" }])).toEqual([
    [0, 3, 1],
    refused,
  ]);
});

test("the stored kind tells orders apart, and is as it was for one rank", () => {
  const kindOf = (options) => topK(Number, 3, options).definition.builtIn.kind;
  const by = [{ greatest: Number }, { least: Number, nulls: "first" }];
  expect([undefined, { least: true }, { by: Number }, { by }].map(kindOf)).toEqual([
    "topK(3, greatest)",
    "topK(3, least)",
    "topK(3, greatest, by)",
    "topK(3, by greatest nulls last, least nulls first)",
  ]);
});

test.each([
  [{ lest: true }, "Did you mean least?"],
  [{ by: [] }, "1 to 32 sort keys"],
  [{ by: [{ least: Number }], least: true }, "its own direction"],
  [{ by: [Number] }, "write { greatest"],
  [{ by: [{ least: Number, greatest: Number }] }, "write { greatest"],
  [{ by: [{ least: "views" }] }, "expected a function"],
  [{ by: [{ least: Number, null: "first" }] }, "Did you mean nulls?"],
  [{ by: [{ least: Number, nulls: true }] }, '"last" or "first"'],
])("topK refuses %o", (options, message) => {
  expect(() => topK(Number, 3, options)).toThrow(message);
});

test("a late event reorders the ranks of a closed window", async () => {
  const run = story((events) =>
    events
      .keyBy((e) => e.page)
      .window(tumbling("10s"))
      .aggregate("counts", { views: count() }, { emit: "changes", lateness: "1m" })
      .keyBy((row) => row.windowStart)
      .window(tumbling("10s"))
      .aggregate(
        "busiest",
        { top: topK((row) => row.key, 2, { by: (row) => row.views }) },
        { emit: "changes" },
      )
      .flatMap(({ top }) => top.map((page, place) => `${place + 1} ${page}`))
      .to(foreachBatch(() => undefined, { name: "ranks", takesDeletes: true }))
      .keyBy(() => null)
      .window(tumbling("1h"))
      .aggregate("rows", { n: count() }),
  );
  await run.deliver([..."aabc"].map((page) => ({ page, t: 1 })));
  await run.deliver([{ page: "z", t: 30 }]);
  expect(run.rows("ranks").sort()).toEqual(["1 a", "1 z", "2 b"]);
  await run.deliver([..."cc"].map((page) => ({ page, t: 2 })));
  expect(run.rows("ranks").sort()).toEqual(["1 c", "1 z", "2 a"]);
  await run.finish();
  expect(run.rows("out")).toMatchObject([{ n: 3 }]);
});
