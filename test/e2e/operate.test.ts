import { afterAll, beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { createAzureServices } from "../../src/azure/services.js";
import { loadPlan } from "../../src/cli/load-pipeline.js";
import { createRuntime } from "../../src/engine/runtime.js";
import { startAzurite } from "../../src/local/azurite.js";
import { hubsNeededBy } from "../../src/local/hub-needs.js";
import { startLocalHub } from "../../src/local/hub/index.js";
import { eventually, folderWith } from "../support/apps.js";
import { onceflow } from "../support/cli.js";
import { readTable } from "../support/tables.js";

// Each test starts up to nine processes.
vi.setConfig({ testTimeout: 600_000 });

let hub, azurite, services, settings;
const quiet = { debug() {}, info() {}, warn() {}, error() {} };
const CONTROL = /[^\P{Cc}\n]/u;

beforeAll(async () => {
  [hub, azurite] = await Promise.all([startLocalHub(), startAzurite()]);
  settings = {
    EventHubConnection: hub.connectionString,
    AzureWebJobsStorage: azurite.connectionString,
  };
  services = createAzureServices({ settings, logger: quiet });
});
afterAll(() => services.close().then(() => Promise.all([hub.close(), azurite.close()])));

/** A pipeline of its own in a folder of its own. `old.js` refuses events marked bad. */
async function site(name, { partitioned = true, options = {} } = {}) {
  const source = (value) => `
    import { consoleSink, count, pipeline, sum, tableSink } from "onceflow";
    export default pipeline("${name}", (p) => {
      const totals = p.eventHub("${name}")
        .map((e) => { ${value} })
        .keyBy((e) => e.k ?? "a", { partitioned: ${partitioned} })
        .aggregate("totals", { events: count(), total: sum((e) => e.n) });
      totals.to(tableSink("${name}"));
      if (process.env.PRINTS) totals.to(consoleSink());
    }, { tickInterval: "1s", ...${JSON.stringify(options)} });`;
  const cwd = folderWith({
    "old.js": source("if (e.bad) throw new Error(e.bad); return e;"),
    "new.js": source("return e;"),
    "hangs.js": source('if (e.n === 7) process.kill(process.pid, "SIGKILL"); return e;'),
    "local.settings.json": { Values: settings },
  });
  const plan = await loadPlan(`${cwd}/old.js`);
  for (const need of hubsNeededBy([plan])) hub.ensureHub({ ...need, partitions: 2 });
  const start = (args, env) =>
    onceflow(args, { cwd, env: { EventHubConnection: "", AzureWebJobsStorage: "", ...env } });
  const cli = async (line, env) => {
    const run = start(Array.isArray(line) ? line : line.split(" "), env);
    run.child.stdin.end(env?.TYPED);
    const status = await run.exited;
    const isJson = line.includes("--json") && run.stdout !== "";
    return { ...run, status, json: isJson ? JSON.parse(run.stdout) : undefined };
  };
  const store = services.blobs("onceflow", "AzureWebJobsStorage");
  return {
    start,
    cli,
    store,
    send(events) {
      const bodies = events.map((event) => ({ body: Buffer.from(JSON.stringify(event)) }));
      return services.hub(name, "EventHubConnection").send({ partition: "0" }, bodies);
    },
    /** Stands in for the app, where a test needs none that keeps running. */
    async catchUp() {
      const runtime = createRuntime(plan, services);
      onTestFinished(() => runtime.close());
      for (const stage of plan.stages) {
        for (const shard of await runtime.shardsOf(stage.name)) await runtime.drain(shard);
      }
      await runtime.close();
    },
    async total() {
      const [row] = await readTable(azurite.connectionString, name);
      return row && [row.events, row.total];
    },
    async blobs() {
      const found = [];
      for await (const blob of store.list(`${name}/`)) found.push(`${blob.name} ${blob.etag}`);
      return found;
    },
  };
}

const numbers = (from, through) =>
  Array.from({ length: through - from + 1 }, (_, i) => ({ n: from + i }));

test("status, state, log and verify read a pipeline, and write nothing", async () => {
  const { cli, send, catchUp, blobs, store } = await site("reading", { partitioned: false });
  const early = await cli("status old.js --json");
  expect([early.status, early.json.health]).toEqual([3, "not-started"]);
  await send([
    { k: 7, n: 1 },
    { k: 7, n: 2 },
    { k: "7", n: 10 },
    { k: "\u009b2J\u001b", n: 1 },
  ]);
  await catchUp();
  const before = await blobs();

  const [status, number, missing, everything, list, shown, intact] = await Promise.all([
    cli("status old.js"),
    cli("state old.js totals 7 --json"),
    cli("state old.js totals 8"),
    cli("state old.js totals"),
    cli("log old.js --shard reading"),
    cli("log show old.js reading/0/1 --events --json"),
    cli("verify old.js"),
  ]);
  expect(status).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/^reading: healthy\n[^]*reading\/0 +ok +3 +0/),
  });
  expect(number.json.rows.map(({ row }) => row)).toEqual([{ key: 7, events: 2, total: 3 }]);
  expect(missing.status).toBe(3);
  expect(everything.stdout).toContain('{"key":"7","events":1,"total":10}');
  expect(everything.stdout).toContain("\\u009b2J");
  expect(everything.stdout).not.toMatch(CONTROL);
  expect(list.stdout).toMatch(/^reading\/0\/1 +\S+Z +0-3 +4 /m);
  expect(shown.json.loggedEvents[0]).toMatchObject({ sequenceNumber: 0, body: '{"k":7,"n":1}' });
  expect(intact).toMatchObject({
    status: 0,
    stdout: expect.stringContaining("No damage in 4 shards"),
  });
  expect(await blobs()).toEqual(before);

  const [name, etag] = before.find((blob) => blob.includes("/snapshots/")).split(" ");
  await store.replace(name, Buffer.from("not a snapshot, though long enough"), etag);
  const damaged = await cli("verify old.js --json");
  expect(damaged.status).toBe(3);
  expect(damaged.json.problems).toEqual([
    { code: "LOG_DAMAGED", message: expect.stringContaining(name) },
  ]);
});

test("stop rests a running worker, and resume lets it go on", async () => {
  const { start, cli, send, total } = await site("resting");
  const worker = start(["worker", "old.js", "--ownership-timeout", "3s"], settings);
  await send(numbers(1, 2));
  await eventually(async () => expect(await total()).toEqual([2, 3]));

  const stopped = await cli("stop old.js --json", settings);
  expect([stopped.status, stopped.json.isAtRest]).toEqual([0, true]);
  expect(stopped.stderr).toMatch(
    /from the environment: container "onceflow" of 127\.0\.0\.1:\d+\./,
  );
  await send(numbers(3, 3));
  await eventually(() => expect(worker.stderr).toContain("STOPPED"));
  const status = await cli("status old.js --json");
  expect([status.status, status.json.health, await total()]).toEqual([3, "stopped", [2, 3]]);

  const resumed = await cli("resume old.js");
  expect(resumed).toMatchObject({
    status: 0,
    stderr: expect.stringContaining("local.settings.json"),
  });
  await eventually(async () => expect(await total()).toEqual([3, 6]));
});

test("dead letters are listed, shown, and redriven once", async () => {
  const { cli, send, catchUp, total } = await site("letters", { options: { maxBatchEvents: 2 } });
  await send(numbers(0, 8).map(({ n }) => (n === 0 ? { n } : { n, bad: "\u001b[2Jno\nway" })));
  await catchUp();
  const [text, listed] = await Promise.all([
    cli("dead-letters old.js"),
    cli("dead-letters list old.js --json"),
  ]);
  expect(text.stdout.trim().split("\n")).toHaveLength(9);
  expect(text.stdout).not.toMatch(CONTROL);
  const { id } = listed.json.letters[0];
  const [shown, again] = await Promise.all([
    cli(`dead-letters show old.js ${id}`),
    cli(`dead-letters redrive old.js ${id} --json`),
  ]);
  expect(shown.stdout).toMatch(/^code +CALLBACK_THREW$[^]*^body +\{"n":1,/m);
  expect(shown.stdout).not.toMatch(CONTROL);
  expect(again).toMatchObject({ status: 3, json: { redriven: 1, newDeadLetters: 1 } });

  expect((await cli("dead-letters redrive hangs.js")).status).toBe("SIGKILL");
  expect((await total())[0]).toBeOneOf([3, 4, 5, 6, 7]);
  const both = await Promise.all([1, 2].map(() => cli("dead-letters redrive new.js")));
  expect(both.map(({ status }) => status)).toEqual([0, 0]);
  expect(await total()).toEqual([9, 36]);
  expect((await cli("dead-letters list new.js --json")).json.letters).toEqual([]);
});

test("skip shows the lost range, asks, and keeps the state", async () => {
  const { cli, send, catchUp, total, blobs } = await site("skipping");
  await send(numbers(0, 2));
  await catchUp();
  await send(numbers(3, 9));
  hub.expire("skipping", "0", 5);
  await expect(catchUp()).rejects.toThrow("SEQUENCE_GAP");

  const before = await blobs();
  const [dry, unasked] = await Promise.all([cli("skip old.js --dry-run"), cli("skip old.js")]);
  expect(dry).toMatchObject({
    status: 0,
    stdout: expect.stringContaining("skipping/0: 3 events (3-5)"),
  });
  expect(unasked).toMatchObject({ status: 2, stderr: expect.stringContaining("Add --yes") });
  expect(await blobs()).toEqual(before);
  const { json } = await cli("skip old.js --yes --json");
  expect(json.skipped).toEqual([{ shard: "skipping/0", from: 3, through: 5 }]);
  await catchUp();
  expect(await total()).toEqual([7, 33]);
});

test("reset goes to a position, but only once the user has typed yes", async () => {
  const { cli, send, catchUp, total, blobs } = await site("resetting");
  await send(numbers(0, 9));
  await catchUp();
  const before = await blobs();
  const typing = (TYPED) => ({
    TYPED,
    NODE_OPTIONS: "--import=data:text/javascript,process.stdin.isTTY=true",
  });
  const [dry, declined, wrong] = await Promise.all([
    cli("reset old.js --to 1h --dry-run --json"),
    cli("reset old.js --to 7", typing("no\n")),
    cli("reset old.js --to yesterday --yes"),
  ]);
  expect(dry.json.shards[0]).toMatchObject({ nextBefore: 10, next: 0, backlog: 10 });
  expect([declined.status, wrong.status]).toEqual([1, 2]);
  expect(await blobs()).toEqual(before);

  const done = await cli("reset old.js --to latest --to resetting/0=7", typing("yes\n"));
  expect(done).toMatchObject({
    status: 0,
    stderr: expect.stringMatching(/resetting\/0 +10 +7 +3/),
  });
  await catchUp();
  expect(await total()).toEqual([3, 24]);
});

test("replay counts expired events with new code, and carries on after a SIGKILL", async () => {
  const options = { maxBatchEvents: 2 };
  const { cli, send, catchUp, total, blobs } = await site("replaying", {
    partitioned: false,
    options,
  });
  await send(numbers(0, 9).map(({ n }) => (n % 2 ? { n, bad: "no" } : { n })));
  await catchUp();
  hub.expire("replaying", "0", 9);
  const before = await blobs();
  const dry = await cli("replay new.js --dry-run");
  expect(dry.stdout).toMatch(/replaying\/0 +10 +0-9/);
  expect([await blobs(), await total()]).toEqual([before, [5, 20]]);

  const env = { PRINTS: "1" };
  expect((await cli("replay hangs.js --yes", env)).status).toBe("SIGKILL");
  const refused = await cli("resume new.js --json");
  expect([refused.status, refused.json.error.message]).toEqual([
    1,
    expect.stringContaining("unfinished"),
  ]);
  const { json, stderr } = await cli("replay new.js --yes --json", env);
  expect(json).toMatchObject({ isResumed: true, events: 4, staysStopped: false });
  expect(stderr).toContain('{"key":"a","events":10,"total":45}');
  expect(await total()).toEqual([10, 45]);
});

test("with no connections, a command says where it looked", async () => {
  const { start } = await site("lost");
  const run = start(["verify", "old.js", "--dev"]);
  expect(await run.exited).toBe(1);
  expect(run.stderr).toMatch(/^onceflow: INVALID_SETTING: `onceflow dev` is not running/);
});
