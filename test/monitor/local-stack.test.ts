// Every alert, raised and cleared by a real app on the local host, hub and Azurite.
import { rmSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { createAzureServices } from "../../src/azure/services.js";
import { deleteStopMarker, writeStopMarker } from "../../src/engine/deploy/stop-marker.js";
import { spawnApp } from "../../src/local/app-process.js";
import { startLocalStack } from "../../src/local/stack.js";
import { appWith, eventually } from "../support/apps.js";
import { onceflow } from "../support/cli.js";
import { startGraphite, startWebhook } from "./servers.js";

const PIPELINES = `
  import { existsSync } from "node:fs";
  import { foreachBatch, gauge, pipeline } from "onceflow";
  const depth = gauge("depth");
  export const define = (name, alerts = {}) =>
    pipeline(name, (p) => {
      p.eventHub(name, { eventTime: (e) => e.at ?? Date.now() })
        .map((e) => (depth.set(e.depth ?? 0), e))
        .to(foreachBatch(() => {
          if (existsSync(name + ".down")) throw new Error("the database is down");
        }));
    }, {
      tickInterval: "1s",
      monitor: {
        statusInterval: "200ms",
        watchdogInterval: "1s",
        graphite: { setting: "Graphite" },
        alerts: { webhook: "Hook", thresholds: [{ metric: depth, above: 10 }], ...alerts },
      },
    });`;

const APP = `
  import { registerDashboard, registerPipeline } from "onceflow/azure";
  import { define } from "./pipelines.js";
  registerPipeline(define("fail", { failures: 2 }));
  registerPipeline(define("nohub"));
  registerPipeline(define("letters"));
  registerPipeline(define("ack", { ack: "1s" }));
  registerPipeline(define("lag", { lag: "1h" }));
  registerPipeline(define("expiry", { hubRetention: "1s" }));
  registerPipeline(define("metric"));
  registerDashboard();`;

let stack, services;
beforeAll(async () => {
  stack = await startLocalStack([], { partitions: 1 });
  services = createAzureServices({ settings: stack.settings });
});
afterAll(async () => {
  await services?.close();
  await stack?.close();
});

const hubNamed = (name) => ({ name, consumerGroups: ["$Default", "onceflow"] });
const send = (hub, event) =>
  services
    .hub(hub, "EventHubConnection")
    .send({ partition: "0" }, [{ body: Buffer.from(event ? JSON.stringify(event) : "not JSON") }]);

test("each alert is raised once and cleared once, across a restart of the app", async () => {
  const [hook, graphite] = [await startWebhook(), await startGraphite()];
  const directory = appWith({ "app.js": APP, "pipelines.js": PIPELINES, "fail.down": "" });
  const store = services.blobs("onceflow", "AzureWebJobsStorage");
  await writeStopMarker(store, "expiry", { stoppedAtMs: Date.now() });
  const lines = [];
  const start = () => {
    const app = spawnApp({
      directory,
      settings: {
        ...stack.settings,
        Hook: hook.url,
        Graphite: graphite.address,
        // Only the watchdog is left to consume this pipeline's events.
        "AzureWebJobs.ack_on_ack.Disabled": "true",
        "AzureWebJobs.ack_tick.Disabled": "true",
      },
      prepare: (hubs) => stack.provide(hubs.filter(({ name }) => name !== "nohub")),
      onLine: (line) => lines.push(line),
    });
    onTestFinished(() => app.kill());
    return app;
  };
  const posted = (status) =>
    hook.posts
      .filter((post) => post.status === status)
      .map((p) => `${p.pipeline} ${p.kind}`)
      .sort();
  const healthAt = async (url) => {
    const { pipelines } = await (await fetch(`${url}/api/onceflow/status`)).json();
    return Object.fromEntries(pipelines.map(({ pipeline, health }) => [pipeline, health]));
  };
  const all = [
    "ack Ack",
    "expiry Lag",
    "fail Fail",
    "lag Lag",
    "letters Fail",
    "metric Metric",
    "nohub Fail",
  ];

  const first = start();
  const { url } = await first.ready;
  await Promise.all([
    ...["fail", "ack", "expiry"].map((hub) => send(hub, {})),
    send("letters"),
    send("lag", { at: Date.now() - 7_200_000 }),
    send("metric", { depth: 11 }),
  ]);
  await eventually(() => expect(posted("raised")).toEqual(all));
  await eventually(() => expect(posted("cleared")).toEqual(["ack Ack"]));
  await eventually(async () =>
    expect(await healthAt(url)).toEqual({
      ...{ fail: "failing", nohub: "failing", expiry: "stopped", ack: "healthy" },
      ...{ letters: "degraded", lag: "degraded", metric: "degraded" },
    }),
  );
  await first.stop();

  rmSync(join(directory, "fail.down"));
  stack.provide([hubNamed("nohub")]);
  await deleteStopMarker(store, "expiry");
  await Promise.all([send("lag", {}), send("metric", { depth: 3 })]);
  const second = start();
  await second.ready;
  // The dead letter is still within its window, so that alert stays, and is not raised again.
  await eventually(() =>
    expect(posted("cleared")).toEqual(all.filter((a) => a !== "letters Fail")),
  );
  await second.stop();
  expect(posted("raised")).toEqual(all);

  const logged = lines.flatMap((line) => {
    const [, status, kind, pipeline] =
      /onceflow alert (\w+): (\w+) pipeline=(\w+)/.exec(line) ?? [];
    return status ? `${status} ${pipeline} ${kind}` : [];
  });
  expect(logged.sort()).toEqual(
    hook.posts.map((p) => `${p.status} ${p.pipeline} ${p.kind}`).sort(),
  );
  expect(lines.join("\n")).not.toContain("secret-path");
  expect(graphite.lines).toContainEqual(
    expect.stringMatching(/^onceflow\.ack\.shards\.ack\.0\.events 1 /),
  );
});

test("a worker runs the watchdog too", async () => {
  const [hook, graphite] = [await startWebhook(), await startGraphite()];
  const cwd = appWith({
    "pipelines.js": PIPELINES,
    "worked.js": `import { define } from "./pipelines.js";
      export default define("worked");`,
  });
  stack.provide([hubNamed("worked")]);
  const env = { ...stack.settings, Hook: hook.url, Graphite: graphite.address };
  const worker = onceflow(["worker", "worked.js"], { cwd, env });
  await send("worked");
  await eventually(() =>
    expect(hook.posts).toMatchObject([{ status: "raised", kind: "Fail", cause: "dead letters" }]),
  );
  worker.child.kill("SIGTERM");
  expect(await worker.exited).toBe(0);
});
