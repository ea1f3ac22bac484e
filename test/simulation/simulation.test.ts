import { readdirSync, readFileSync } from "node:fs";
import { afterEach, expect, test, vi } from "vitest";
import { addCounts, COUNTED } from "./coverage.js";
import { describeRun } from "./report.js";
import { SECOND_SERIES, seedsOf } from "./seeds.js";
import { simulate } from "./simulate.js";
import { sweep } from "./sweep.js";

afterEach(() => void vi.restoreAllMocks());

test("fixed seeds break no guarantee, and reach every fault and risky branch", async () => {
  const reached = {};
  for (const range of [
    { from: 1, seeds: 300 },
    // Seeds of these kinds are few, and only they reach some branches.
    { from: 301, seeds: 1300, focus: "deadly work" },
    { from: 301, seeds: 1000, focus: "runaways" },
    { from: 301, seeds: 700, focus: "racing deletes" },
    // An idle source wakes just before a backfill beside it is let go.
    { from: 12_900, seeds: 1, focus: "backfills" },
  ]) {
    const { failures, counts } = await sweep({ ...range, maxFailures: 1 });
    expect(failures.map(({ report }) => report).join("\n")).toBe("");
    addCounts(reached, counts);
  }

  expect(COUNTED.filter((name) => !reached[name])).toEqual([]);
}, 600_000);

test("a range of seeds has its share of the second series, however it is divided", () => {
  const second = (seeds) => [...seeds].filter((seed) => seed > SECOND_SERIES);

  expect(second(seedsOf(1, 15))).toEqual([1, 2, 3].map((index) => SECOND_SERIES + index));
  expect([...seedsOf(1, 7), ...seedsOf(8, 8)]).toEqual([...seedsOf(1, 15)]);
  expect([...seedsOf(SECOND_SERIES + 5, 1)]).toEqual([SECOND_SERIES + 5]);
});

test("one seed gives one trace, whatever ran before it", async () => {
  const seeds = [...seedsOf(1, 25)];
  const traces = new Map();
  for (const seed of seeds) traces.set(seed, (await simulate(seed, { isTraced: true })).trace);

  for (const seed of seeds.toReversed()) {
    const again = await simulate(seed, { isTraced: true });
    expect(again.trace).toEqual(traces.get(seed));
    // A failure is found without a trace and replayed with one, so tracing must change nothing.
    expect({ ...(await simulate(seed)), trace: again.trace }).toEqual(again);
  }
  expect(new Set([...traces.values()].map(String)).size).toBe(seeds.length);
});

test("a run reads no real clock and no ambient randomness", async () => {
  const spies = [
    vi.spyOn(Date, "now"),
    vi.spyOn(performance, "now"),
    vi.spyOn(Math, "random"),
    vi.spyOn(globalThis, "setTimeout"),
  ];
  for (const seed of seedsOf(1, 20)) await simulate(seed);

  expect(spies.map((spy) => spy.mock.calls.length)).toEqual([0, 0, 0, 0]);
});

test("a failure names its seed, its invariant, its last steps and how to replay it", async () => {
  const run = await simulate(7, { isTraced: true });
  const failure = { invariant: "1 One history", message: "there are two" };

  expect(
    describeRun(7, { ...run, failure })
      .split("\n")
      .slice(-3),
  ).toEqual([
    run.trace.at(-1),
    'Seed 7 FAILED "1 One history": there are two',
    "Replay it with: npm run simulate -- --seed 7",
  ]);
});

test("the checkers import nothing from the product", () => {
  const folder = new URL("checkers/", import.meta.url);
  const texts = readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith(".ts"))
    .map((name) => readFileSync(new URL(name, folder), "utf8"));

  expect(texts.length).toBeGreaterThan(0);
  expect(texts.join("").match(/from "(onceflow|.*\/src\/).*/g)).toBeNull();
});
