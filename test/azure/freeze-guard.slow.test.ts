import { spawn } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";

const GUARD = new URL("../../dist/src/azure/freeze-guard.js", import.meta.url).href;

function start(code) {
  const program = `import { watchForFreeze } from ${JSON.stringify(GUARD)};
    const keepThread = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
    ${code}`;
  const child = spawn(process.execPath, ["--input-type=module", "--eval", program]);
  let stderr = "";
  child.stderr.on("data", (text) => (stderr += text));
  return {
    child,
    ended: once(child, "close").then(([status, signal]) => ({ status, signal, stderr })),
  };
}

test.concurrent("a loop during a batch ends the process, which says why", async () => {
  const { signal, stderr } = await start("watchForFreeze(100); await 0; for (;;);").ended;
  expect(signal).toBe("SIGKILL");
  expect(stderr).toMatch(/kept the thread for longer than callbackTimeout \(100 ms\)/);
});

test.concurrent.each([
  ["outside any batch", "watchForFreeze(100)();"],
  ["within the longest limit in force", "watchForFreeze(100); watchForFreeze(600_000);"],
])(
  "keeping the thread %s ends nothing, and nor does the guard keep the process",
  async (_, watch) => {
    expect(await start(`${watch} keepThread(3000);`).ended).toMatchObject({
      status: 0,
      stderr: "",
    });
  },
);

test.concurrent("a process that is paused as a whole is not taken for frozen", async () => {
  const { child, ended } = start(
    "watchForFreeze(4000); setTimeout(() => console.log(), 1000); process.stdin.resume();",
  );
  await once(child.stdout, "data");
  child.kill("SIGSTOP");
  await sleep(6000);
  child.kill("SIGCONT");
  await sleep(1000);
  child.stdin.end();
  expect(await ended).toMatchObject({ status: 0 });
});
