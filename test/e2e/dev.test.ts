import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { AzureHub } from "../../src/azure/event-hub.js";
import { appWith, eventually, folderWith, isRunning } from "../support/apps.js";
import { onceflow, runScript } from "../support/cli.js";
import { readTable } from "../support/tables.js";

const env = { EventHubConnection: "", AzureWebJobsStorage: "" };
const SLOW = { timeout: 600_000 };

const counting = (amount) => `
  import { pipeline, sum, tableSink } from "onceflow";
  export default pipeline("counting", (p) => {
    p.eventHub("numbers", { connection: "Numbers" })
      .keyBy(() => "a")
      .aggregate("totals", { total: sum(() => ${amount}) })
      .to(tableSink("Totals"));
  });`;

/** Gives each of a run's JSON events once, in order. */
function following(run) {
  let taken = 0;
  return (kind) =>
    eventually(() => {
      const events = run.stdout.split("\n").slice(0, -1).map(JSON.parse);
      const index = events.findIndex(({ event }, i) => i >= taken && event === kind);
      expect(index, `${kind} in ${run.stdout}${run.stderr}`).not.toBe(-1);
      taken = index + 1;
      return events[index];
    });
}

async function sendOne(name, connectionString) {
  const hub = new AzureHub(name, { connectionString });
  onTestFinished(() => hub.close());
  await hub.send({ partition: "0" }, [{ body: Buffer.from("{}") }]);
  await hub.close();
}

const totalIs = ({ storageConnectionString }, total) =>
  eventually(async () =>
    expect(await readTable(storageConnectionString, "Totals")).toMatchObject([{ total }]),
  );

function isStorageUp({ storageConnectionString }) {
  const port = Number(/BlobEndpoint=http:\/\/127\.0\.0\.1:(\d+)/.exec(storageConnectionString)[1]);
  return new Promise((resolve) => {
    const socket = connect(port, "127.0.0.1", () => (socket.destroy(), resolve(true)));
    socket.on("error", () => resolve(false));
  });
}

test("dev reloads a pipeline file, outlives a broken one, and keeps its data", SLOW, async () => {
  const cwd = folderWith({ "counting.ts": counting(1) });
  const start = () =>
    onceflow("dev counting.ts --json --port 0 --partitions 1".split(" "), { cwd, env });
  const first = start();
  const next = following(first);
  const stack = await next("started");
  const { dashboardUrl } = await next("ready");
  expect((await fetch(dashboardUrl)).status).toBe(200);
  await sendOne("numbers", stack.hubConnectionString);
  await totalIs(stack, 1);

  const [state, twice] = [onceflow(["state", "counting.ts", "totals", "a"], { cwd, env }), start()];
  expect([await state.exited, await twice.exited]).toEqual([0, 1]);
  expect(state.stdout).toContain('{"key":"a","total":1}');
  expect(twice.stderr).toContain("already running in this folder");

  writeFileSync(join(cwd, "counting.ts"), counting("1 +"));
  expect((await next("failed")).isOldCodeRunning).toBe(true);
  await eventually(() => expect(first.stderr).toContain("counting.ts failed to load"));
  writeFileSync(join(cwd, "counting.ts"), counting(10));
  const reloaded = await next("ready");
  expect(reloaded.dashboardUrl).toBe(dashboardUrl);
  await sendOne("numbers", stack.hubConnectionString);
  await totalIs(stack, 11);

  first.child.kill("SIGINT");
  expect(await first.exited).toBe(0);
  expect([isRunning(reloaded.pid), await isStorageUp(stack)]).toEqual([false, false]);
  expect(existsSync(join(cwd, ".onceflow/dev.json"))).toBe(false);

  const second = start();
  const nextAgain = following(second);
  const kept = await nextAgain("started");
  const { pid } = await nextAgain("ready");
  await sendOne("numbers", kept.hubConnectionString);
  await totalIs(kept, 21);
  second.child.kill("SIGKILL");
  await eventually(async () =>
    expect([isRunning(pid), await isStorageUp(kept)]).toEqual([false, false]),
  );
});

test("dev builds an app, waits out a failed build, and ends one that hangs", SLOW, async () => {
  const build = `
    import fs from "node:fs";
    const source = fs.readFileSync("source.ts", "utf8");
    fs.appendFileSync("builds.txt", process.pid + "\\n");
    if (source === "broken") throw new Error("a compile error");
    if (source === "hangs") setInterval(() => {}, 1000);
    fs.writeFileSync("app.js", source);`;
  const cwd = appWith({
    "package.json": { type: "module", main: "app.js", scripts: { build: "node build.js" } },
    "build.js": build,
    "source.ts": "broken",
    "counting.js": counting(1),
  });
  const builds = () => readFileSync(join(cwd, "builds.txt"), "utf8").trim().split("\n").map(Number);
  const run = onceflow(["dev", "--json", "--port", "0", "--partitions", "1"], { cwd, env });
  const next = following(run);
  const stack = await next("started");
  expect(await next("failed")).toMatchObject({
    problem: "The build failed.",
    isOldCodeRunning: false,
  });
  await eventually(() => expect(run.stderr).toContain("a compile error"));

  const app = `import { registerPipeline } from "onceflow/azure";
    import counting from "./counting.js";
    registerPipeline(counting);`;
  writeFileSync(join(cwd, "source.ts"), app);
  const ready = await next("ready");
  expect(ready).toMatchObject({ hubs: ["numbers", "counting-shuffle-1"], dashboardUrl: null });
  await sendOne("numbers", stack.hubConnectionString);
  await totalIs(stack, 1);
  expect(builds()).toHaveLength(2);

  writeFileSync(join(cwd, "source.ts"), "hangs");
  await eventually(() => expect(builds()).toHaveLength(3));
  run.child.kill("SIGTERM");
  expect(await run.exited).toBe(0);
  await eventually(() => expect([builds()[2], ready.pid].filter(isRunning)).toEqual([]));
});

test("npm run dev feeds every example with events that it takes", SLOW, async () => {
  const flags = "--json --port 0 --partitions 2 --no-build --no-watch".split(" ");
  const run = runScript("dist/demo/dev.js", flags, { cwd: folderWith({}), env });
  const { dashboardUrl, pipelines } = await following(run)("ready");
  await eventually(async () => {
    const body = await (await fetch(`${dashboardUrl}/status`)).json();
    const fed = body.pipelines.filter(
      ({ graph, batches, partitions }) =>
        graph
          .filter(({ kind }) => kind === "source")
          .every(({ name }) => partitions.some((p) => p.stage === name && p.position >= 0)) &&
        batches.length > 0,
    );
    expect(fed.map((status) => [status.pipeline, status.deadLetters.lastHour])).toEqual(
      pipelines.map((name) => [name, 0]),
    );
  });
  run.child.kill("SIGINT");
  expect(await run.exited).toBe(0);
});

test("hub serves the hubs of a pipeline and those named, and keeps their events", async () => {
  const cwd = folderWith({ "counting.js": counting(1) });
  const start = async (...args) => {
    const run = onceflow(["hub", "--json", "--port", "0", "--directory", "data", ...args], { cwd });
    return { run, ...(await eventually(() => JSON.parse(run.stdout))) };
  };
  const first = await start("counting.js", "--hub", "orders:audit");
  expect(first.hubs.map(({ name }) => name)).toEqual(["numbers", "counting-shuffle-1", "orders"]);
  await sendOne("orders", first.connectionString);
  first.run.child.kill("SIGTERM");
  expect(await first.run.exited).toBe(0);

  const hub = new AzureHub("orders", { connectionString: (await start()).connectionString });
  onTestFinished(() => hub.close());
  const range = {
    from: { sequenceNumber: 0 },
    throughSequenceNumber: 0,
    maxEvents: 9,
    maxBytes: 99,
  };
  expect(await hub.read({ consumerGroup: "audit", partition: "0", ...range })).toHaveLength(1);
});
