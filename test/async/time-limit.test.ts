import { expect, test } from "vitest";
import { withTimeLimit } from "../../src/async/time-limit.js";
import { ManualClock } from "../../src/testing/manual-clock.js";

test("the signal is aborted at the limit, and the caller hears of the limit", async () => {
  const clock = new ManualClock(0);
  let given: AbortSignal | undefined;
  const limited = withTimeLimit(clock, 1000, "the call", (signal) => {
    given = signal;
    return new Promise((_, reject) => {
      signal.addEventListener("abort", () => reject(new Error("aborted")));
    });
  });

  clock.advance(999);
  expect(given?.aborted).toBe(false);
  clock.advance(1);

  await expect(limited).rejects.toThrow("the call took over 1s");
  expect(given?.reason).toMatchObject({ code: "TIMED_OUT" });
});

test("work that ends in time is never aborted", async () => {
  const clock = new ManualClock(0);
  const signal = await withTimeLimit(clock, 1000, "the call", (given) => given);
  clock.advance(2000);
  expect(signal.aborted).toBe(false);
});
