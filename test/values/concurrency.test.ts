import { setImmediate } from "node:timers/promises";
import { expect, test } from "vitest";
import { mapConcurrently } from "../../src/async/concurrency.js";
import { Turns } from "../../src/async/turns.js";

test("results keep their order, and no more than the limit run at once", async () => {
  let running = 0;
  let most = 0;
  const results = await mapConcurrently([5, 1, 3, 0, 2], 2, async (waits) => {
    most = Math.max(most, ++running);
    for (let wait = 0; wait < waits; wait++) await setImmediate();
    running--;
    return waits;
  });
  expect({ results, most }).toEqual({ results: [5, 1, 3, 0, 2], most: 2 });
});

test("a failure starts nothing more, and is thrown once the rest have ended", async () => {
  const ended = [];
  const work = async (name) => {
    if (name === "bad") throw new Error(name);
    await setImmediate();
    ended.push(name);
  };
  await expect(mapConcurrently(["slow", "bad", "never"], 2, work)).rejects.toThrow("bad");
  expect(ended).toEqual(["slow"]);
});

test("turns do not overlap, and go on after one fails", async () => {
  const turns = new Turns();
  const steps = [];
  const first = turns.take(async () => {
    await setImmediate();
    steps.push("first");
    throw new Error("failed");
  });
  const second = turns.take(async () => steps.push("second"));
  expect(turns.isBusy).toBe(true);
  await expect(first).rejects.toThrow("failed");
  await second;
  expect([steps, turns.isBusy]).toEqual([["first", "second"], false]);
});
