import { rmSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { countHandled } from "../../demo/read-back.js";
import { createProducer } from "../../src/azure/hub-connection.js";
import { startLocalStack } from "../../src/local/stack.js";
import { eventually, folderWith } from "../support/apps.js";
import { onceflow } from "../support/cli.js";
import { readTable } from "../support/tables.js";

const PARTITIONS = ["0", "1", "2", "3"];
let stack;
beforeAll(async () => void (stack = await startLocalStack([])));
afterAll(() => stack.close());

/** The pipeline, its hub and its table all have this name. */
function scenario(name) {
  const consumerGroups = ["onceflow"];
  stack.provide([name, `${name}-shuffle-1`].map((hub) => ({ name: hub, consumerGroups })));
  const producer = createProducer({ connectionString: stack.hubConnectionString }, name);
  onTestFinished(() => producer.close());
  return {
    start(steps, files = {}) {
      const cwd = folderWith({
        ...files,
        "p.ts": `
          import { existsSync } from "node:fs";
          import { count, pipeline, sum, tableSink, tumbling } from "onceflow";
          export default pipeline("${name}", (p) => {
            p.eventHub("${name}", { eventTime: (e) => e.at ?? 0, idleTimeout: "1s" })
              ${steps}.to(tableSink("${name}"));
          }, { tickInterval: "1s" });`,
      });
      const args = [
        "worker",
        "p.ts",
        "--ownership-timeout=6s",
        "--batch-size=20",
        "--log-format=json",
      ];
      return Object.assign(onceflow(args, { cwd, env: stack.settings }), { cwd });
    },
    send: (partitionId, bodies) =>
      producer.sendBatch(
        bodies.map((body) => ({ body })),
        { partitionId },
      ),
    handled: () => countHandled(stack.storageConnectionString, name),
    async column(column) {
      const rows = await readTable(stack.storageConnectionString, name);
      return Object.fromEntries(rows.map((row) => [row.key, row[column]]));
    },
  };
}

function partitionsOf(worker, hub) {
  const held = new Set();
  for (const entry of worker.stderr
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line))) {
    if (entry.hub !== hub) continue;
    if (entry.message === "Reading a partition") held.add(entry.partition);
    if (entry.message === "Released a partition") held.delete(entry.partition);
  }
  return [...held].sort();
}

test("two workers share the partitions, and one carries on when the other is killed", async () => {
  const run = scenario("shared");
  const steps = '.keyBy((e) => e.key).aggregate("totals", { total: sum((e) => e.amount) })';
  const workers = [run.start(steps), run.start(steps)];
  await eventually(() => {
    const [a, b] = workers.map((worker) => partitionsOf(worker, "shared"));
    expect([a.length, [...a, ...b].sort()]).toEqual([2, PARTITIONS]);
  });

  const round = Array.from({ length: 300 }, (_, i) => ({ key: `k${i % 3}`, amount: (i % 3) + 1 }));
  const sendRound = () => Promise.all(PARTITIONS.map((id) => run.send(id, round)));
  await sendRound();
  await eventually(async () => expect(await run.handled()).toBeGreaterThan(100));
  workers[0].child.kill("SIGKILL");
  await sendRound();

  const totals = { k0: 800, k1: 1600, k2: 2400 };
  await eventually(async () => expect(await run.handled()).toBe(2400));
  await eventually(async () => expect(await run.column("total")).toEqual(totals));
  expect(partitionsOf(workers[1], "shared")).toEqual(PARTITIONS);
  workers[1].child.kill("SIGTERM");
  expect(await workers[1].exited).toBe(0);
  expect(await run.column("total")).toEqual(totals);
}, 400_000);

test("a failing batch is retried until the outage ends, and the tick closes its window", async () => {
  const run = scenario("outage");
  const worker = run.start(
    `.mapAsync(async (e) => { if (existsSync("outage")) throw new Error("down"); return e; })
     .keyBy((e) => e.key, { partitioned: true }).window(tumbling("1s")).aggregate("w", { n: count() })`,
    { outage: "" },
  );
  await run.send("0", [{ key: "a" }, { key: "a" }]);
  await eventually(() => expect(worker.stderr).toMatch(/"failures":2/));
  expect(await run.handled()).toBe(0);

  rmSync(join(worker.cwd, "outage"));
  await eventually(async () => expect(await run.column("n")).toEqual({ a: 2 }));
  worker.child.kill("SIGINT");
  expect(await worker.exited).toBe(0);
});

test("a worker whose code is older than the log exits with status 1", async () => {
  const run = scenario("stale");
  const steps = (options) =>
    `.keyBy((e) => e.key, { partitioned: true }).aggregate("totals", { n: count() }, ${options})`;
  const newer = run.start(steps("{ version: 2, migrate: (stored) => stored }"));
  await run.send("0", [{ key: "a" }]);
  await eventually(async () => expect(await run.column("n")).toEqual({ a: 1 }));
  newer.child.kill("SIGTERM");
  await newer.exited;

  const older = run.start(steps("{}"));
  await run.send("0", [{ key: "a" }]);
  expect(await older.exited).toBe(1);
  expect(older.stderr).toMatch(/^onceflow: STALE_CODE/m);
  expect(await run.column("n")).toEqual({ a: 1 });
});
