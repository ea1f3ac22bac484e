import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { ROOT } from "../support/apps.js";
import { onceflow } from "../support/cli.js";

test("--version and --help succeed", async () => {
  const [version, help] = [onceflow(["--version"]), onceflow(["worker", "--help"])];
  expect([await version.exited, await help.exited]).toEqual([0, 0]);
  expect(version.stdout.trim()).toBe(JSON.parse(readFileSync(`${ROOT}/package.json`)).version);
  expect(help.stdout).toMatch(/Usage: onceflow worker.*EventHubConnection/s);
});

test.each([
  [[], /Usage: onceflow/],
  [["wroker"], /Did you mean worker/],
  [["worker"], /missing required argument/],
  [["worker", "p.ts", "--batch-size", "0"], /whole number from 1/],
  [["worker", "p.ts", "--ownership-timeout", "30"], /duration from 3s/],
])("%j is wrong usage", async (args, message) => {
  const run = onceflow(args);
  expect(await run.exited).toBe(2);
  expect(run.stderr).toMatch(message);
});

test("a failure is one line with no stack", async () => {
  const env = { AzureWebJobsStorage: "UseDevelopmentStorage=true", EventHubConnection: "wrong" };
  const run = onceflow(["worker", "functions/flight-delays.ts"], { cwd: ROOT, env });
  expect(await run.exited).toBe(1);
  expect(run.stderr).toMatch(/^onceflow: INVALID_SETTING: the setting EventHubConnection .*\n$/);
});
