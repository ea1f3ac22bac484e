import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { compareFlights, compareRows, dailyTotals } from "../../demo/check.js";
import { eventually, folderWith, isRunning } from "../support/apps.js";
import { runScript } from "../support/cli.js";

/** Makes the demo note the id of each process that it starts. */
const NOTE_CHILDREN = `
  const { ChildProcess } = require("node:child_process");
  const { spawn } = ChildProcess.prototype;
  ChildProcess.prototype.spawn = function (options) {
    const result = spawn.call(this, options);
    console.error("CHILD " + this.pid);
    return result;
  };
  delete process.env.NODE_OPTIONS;`;

function startDemo() {
  const temporary = folderWith({});
  const preload = `${folderWith({ "note.cjs": NOTE_CHILDREN })}/note.cjs`;
  const env = { TMPDIR: temporary, NODE_OPTIONS: `--require=${JSON.stringify(preload)}` };
  const run = runScript("dist/demo/main.js", [], { env });
  const children = () => [...run.stderr.matchAll(/CHILD (\d+)/g)].map(([, pid]) => Number(pid));
  const leftovers = () => [...children().filter(isRunning), ...readdirSync(temporary)];
  return { run, children, leftovers };
}

test("the demo survives its SIGKILL and leaves nothing behind", { timeout: 600_000 }, async () => {
  const { run, children, leftovers } = startDemo();
  expect(await run.exited, run.stdout + run.stderr).toBe(0);
  expect(run.stdout).toMatch(/Killed the app with SIGKILL: [\d,]+ of 20,000/);
  expect(run.stdout).toMatch(/Blobs: 20,000 flights, of 20,000 sent\. 0 lost, 0 doubled/);
  expect(run.stdout).toMatch(/Table: 6,901 rows, of 6,901 .* 0 missing or wrong, 0 unexpected/);
  expect(run.stdout).toMatch(/^PASS/m);
  expect(children()).toHaveLength(3);
  expect(leftovers()).toEqual([]);
});

test("an interrupted demo leaves nothing behind", async () => {
  const { run, children, leftovers } = startDemo();
  await eventually(() => expect(run.stdout).toMatch(/Sending/));
  run.child.kill("SIGINT");
  expect(await run.exited).toBe(130);
  expect(run.stdout).not.toMatch(/PASS|FAIL/);
  expect(children()).toHaveLength(2);
  expect(leftovers()).toEqual([]);
});

test("a demo whose app dies unasked fails, and leaves nothing behind", async () => {
  const { run, children, leftovers } = startDemo();
  await eventually(() => expect(run.stdout).toMatch(/Sending/));
  process.kill(children()[1], "SIGKILL");
  expect(await run.exited).toBe(1);
  expect(run.stdout).toMatch(/^FAIL: the app ended by itself/m);
  expect(leftovers()).toEqual([]);
});

test("the demo's check notices a lost flight, a doubled one and a wrong figure", () => {
  const [a, b] = [5, 10].map((delay) => ({
    date: "2001/01/02 03:04",
    origin: "X",
    distance: 1,
    delay,
  }));
  expect(compareFlights([a, b], [a, a])).toEqual({ expected: 2, missing: 1, extra: 1 });
  const rows = dailyTotals([a, b]);
  expect(rows).toEqual([{ origin: "X", day: "2001-01-02", flights: 2, delay: 7.5 }]);
  expect(compareRows(rows, [{ ...rows[0], delay: 7.51 }])).toMatchObject({ missing: 1, extra: 1 });
});
