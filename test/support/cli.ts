import { spawn } from "node:child_process";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { ROOT } from "./apps.js";

/** Runs a built script. `stdout` and `stderr` grow as it writes. */
export function runScript(script, args = [], { env, ...options } = {}) {
  const child = spawn(process.execPath, [join(ROOT, script), ...args], {
    env: { ...process.env, ...env },
    ...options,
  });
  const run = { child, stdout: "", stderr: "" };
  child.stdout.on("data", (data) => (run.stdout += data));
  child.stderr.on("data", (data) => (run.stderr += data));
  run.exited = new Promise((resolve) =>
    child.on("close", (code, signal) => resolve(signal ?? code)),
  );
  onTestFinished(async () => {
    child.kill("SIGKILL");
    await run.exited;
  });
  return run;
}

export const onceflow = (args, options) => runScript("dist/src/cli/main.js", args, options);
