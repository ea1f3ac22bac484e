import { expect, test } from "vitest";
import { durationMs, formatDuration } from "../../src/options/duration.js";

test.each([
  ["500ms", 500, "500ms"],
  ["1.1s", 1100, "1100ms"],
  ["90m", 5_400_000, "90m"],
  ["24h", 86_400_000, "1d"],
  [0, 0, "0ms"],
])("%s is %i ms, written %s", (duration, ms, text) => {
  expect([durationMs(duration, "size"), formatDuration(ms)]).toEqual([ms, text]);
});

test.each(["10", "10 m", "1w", "-1s", "0.5ms", "", -1, 1.5, NaN, Infinity, undefined])(
  "%s is refused, with the option's name",
  (duration) => {
    expect(() => durationMs(duration, "size")).toThrow(/INVALID_PIPELINE: size: .* not a duration/);
  },
);
