import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { range, sideBySide, siteOf } from "./site.js";

const MAX_RESTARTS = 10;
const PER_SEND = 300;
const DEADLY = { id: "0-437", uid: "in/0/437" };

/** BUG says how the deadly event kills, and in which step. Without it, this is the fixed code. */
const PIPELINE = `
  import { blobSink, pipeline } from "onceflow";
  const [how, where] = process.env.BUG?.split(" in ") ?? [];
  function handle(step, { id }) {
    if (step !== where || id !== "${DEADLY.id}") return;
    for (const hoard = []; ; ) if (how === "memory") hoard.push(Array(1e6).fill(1.5));
  }
  export default pipeline(
    "deadly",
    (p) =>
      p
        .eventHub("in")
        .map((event) => (handle("map#1", event), event))
        .keyBy((event) => event.id)
        .fold("seen", 0, (times, event) => (handle("seen", event), times + 1))
        .to(blobSink("rows")),
    { callbackTimeout: how === "loop" ? "2s" : "30s", tickInterval: "2s" },
  );`;

const HOST = {
  version: "2.0",
  extensions: {
    eventHubs: {
      maxEventBatchSize: 1000,
      loadBalancingUpdateInterval: "00:00:01",
      partitionOwnershipExpirationInterval: "00:00:04",
    },
  },
};

const RUNNERS = {
  worker(site, env) {
    const run = site.worker(env, ["--ownership-timeout", "4s"]);
    return { exited: run.exited, kill: () => run.child.kill("SIGKILL") };
  },
  host(site, env) {
    const app = site.host(env);
    app.ready.catch(() => undefined);
    return app;
  },
};

/** Starts the process again whenever it ends, as a platform would. */
function supervise(start) {
  const supervisor = { restarts: 0, isStopped: false };
  let running = start();
  const watching = (async () => {
    for (await running.exited; !supervisor.isStopped; await running.exited) {
      supervisor.restarts++;
      running = start();
    }
  })();
  supervisor.stop = () => ((supervisor.isStopped = true), running.kill(), watching);
  return supervisor;
}

async function survive(name, runner, how, step) {
  const site = await siteOf(PIPELINE, {
    partitions: 2,
    expectsLetters: true,
    files: { "host.json": HOST },
  });
  const ids = [];
  async function send(partition, from) {
    const events = range(PER_SEND).map((n) => ({ id: `${partition}-${from + n}` }));
    ids.push(...events.map(({ id }) => id));
    await site.send("in", partition, events);
  }
  const env = { BUG: `${how} in ${step}`, NODE_OPTIONS: "--max-old-space-size=128" };
  const supervisor = supervise(() => RUNNERS[runner](site, env));
  onTestFinished(supervisor.stop);

  // A shard that has done some work claims none, so the first death teaches nothing.
  await Promise.all([send(0, 0), send(1, 0)]);
  await site.untilRows("the first rows", (rows) => rows.length >= ids.length);
  const sentAtMs = Date.now();
  await Promise.all([send(0, PER_SEND), send(1, PER_SEND)]);

  const readings = [];
  let printed;
  while ((await site.readLetters()).length === 0) {
    expect(supervisor.restarts).toBeLessThanOrEqual(MAX_RESTARTS);
    const { health, partitions, readAtMs } = await site.status();
    const { search } = partitions.find((shard) => shard.search) ?? {};
    readings.push({ atMs: readAtMs - sentAtMs, health, search });
    if (search?.event) printed ??= site.cli("status", "pipeline.js").then(followAdvice);
    await sleep(2000);
  }
  async function followAdvice(status) {
    const [, command = ""] = /run: onceflow (.*)/.exec(status.stdout) ?? [];
    return { status, dryRun: await site.cli(...command.split(" "), "--dry-run") };
  }
  const { restarts } = supervisor;
  const seconds = Math.round((Date.now() - sentAtMs) / 1000);
  const firstSaidMs = readings.find(({ health }) => health !== "healthy")?.atMs;
  console.log(`${name}: ${restarts} restarts, ${seconds} s; status said so at ${firstSaidMs} ms`);

  expect(restarts).toBeLessThanOrEqual(MAX_RESTARTS);
  const duringSearch = readings.slice(
    readings.findIndex(({ search }) => search?.deaths >= 2),
    readings.findLastIndex(({ search }) => search) + 1,
  );
  expect(duringSearch.length).toBeGreaterThan(3);
  expect(duringSearch.filter(({ health }) => health === "healthy")).toEqual([]);
  const { status, dryRun } = await printed;
  expect(status).toMatchObject({ status: 3, stdout: expect.stringContaining("died or frozen") });
  expect(dryRun).toMatchObject({ status: 0, stdout: expect.stringContaining(DEADLY.uid) });

  const counted = async (wanted) => {
    await site.untilRows("the rows", (rows) => rows.length >= wanted.length);
    const rows = (await site.readRows()).map(({ key, value }) => `${key}: ${value}`);
    expect(rows.sort()).toEqual(wanted.map((id) => `${id}: 1`).sort());
  };
  await counted(ids.filter((id) => id !== DEADLY.id));
  expect(supervisor.restarts).toBe(restarts);

  await supervisor.stop();
  const fixed = RUNNERS[runner](site, {});
  const redrive = await site.cli("dead-letters", "redrive", "pipeline.js", "--json");
  expect(JSON.parse(redrive.stdout)).toMatchObject({ redriven: 1, newDeadLetters: 0 });
  await counted(ids);
  expect(await site.readLetters()).toMatchObject([{ code: "KILLS_PROCESS", uid: DEADLY.uid }]);
  fixed.kill();
}

test("an event that kills or freezes the process is named, set aside and redriven", () =>
  sideBySide({
    "a worker runs out of memory": (name) => survive(name, "worker", "memory", "map#1"),
    "a worker loops beyond a shuffle": (name) => survive(name, "worker", "loop", "seen"),
    "the host loops": (name) => survive(name, "host", "loop", "map#1"),
  }));
