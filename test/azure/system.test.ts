import { expect, test } from "vitest";
import { backOffMs } from "../../src/azure/retry.js";
import { consoleLogger, systemClock, systemRandom } from "../../src/azure/system.js";

test("an entry is one line, whatever its message and fields hold", () => {
  const lines = [];
  const logger = consoleLogger({ write: (line) => lines.push(line) });
  logger.debug("too quiet");
  logger.warn("two\nlines", { rows: 3, key: "a b=c\n", absent: undefined });
  expect(lines).toHaveLength(1);
  expect(lines[0]).toMatch(/^\S+Z warn {2}two\\nlines rows=3 key="a b=c\\n"$/);
});

test("a field cannot replace a JSON entry's level", () => {
  const lines = [];
  const logger = consoleLogger({ format: "json", write: (line) => lines.push(JSON.parse(line)) });
  logger.error("failed", { level: "debug", rows: 3 });
  expect(lines).toMatchObject([{ level: "error", message: "failed", rows: 3 }]);
});

test("a timeout beyond Node's longest timer does not expire at once", async () => {
  let hasExpired = false;
  const cancel = systemClock.timeout(2 ** 40, () => (hasExpired = true));
  await systemClock.sleep(5);
  cancel();
  expect(hasExpired).toBe(false);
});

test("tokens are 16 hexadecimal digits", () => {
  expect(systemRandom.token()).toMatch(/^[\da-f]{16}$/);
});

test("the back-off doubles up to its maximum, however long the outage", () => {
  expect(backOffMs(1, 1000, 30_000)).toBeLessThanOrEqual(1200);
  expect(backOffMs(4, 1000, 30_000)).toBeGreaterThanOrEqual(6400);
  expect(backOffMs(5000, 1000, 30_000)).toBe(30_000);
});
