import { spawn } from "node:child_process";
import { get } from "node:http";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { appWith, eventually, ROOT } from "../../support/apps.js";
import { launch, PRELUDE } from "./harness.js";

const appOf = (source) => appWith({ "app.js": PRELUDE + source });

test("a timer fires on its schedule, inside the app's hooks", async () => {
  const app = launch(
    appOf(`
      app.hook.appStart(() => report("started"));
      app.hook.preInvocation((c) => { c.hookData.name = c.invocationContext.functionName; });
      app.hook.postInvocation((c) => report(c.hookData.name + " gave " + c.result));
      app.timer("clock", { schedule: "* * * * * *", handler: (timer) => timer.isPastDue });`),
  );
  const fired = "clock gave false";
  await eventually(() => expect(app.reports.slice(0, 3)).toEqual(["started", fired, fired]));
});

test("HTTP functions are served by route and method", async () => {
  const app = launch(
    appOf(`
      app.get("rest", { route: "items/{*rest}", handler: () => ({ body: "rest" }) });
      app.http("item", { route: "items/{id}", methods: ["PUT"], handler: async (request) => ({
        status: 201,
        jsonBody: [request.params.id, request.query.get("q"), await request.text()],
      }) });
      app.get("broken", () => { throw new Error("private"); });`),
  );
  const { url } = await app.ready;
  const put = await fetch(`${url}/api/items/a%2Fb?q=1`, { method: "PUT", body: "é" });
  expect([put.status, put.headers.get("content-type")]).toEqual([201, "application/json"]);
  expect(await put.json()).toEqual(["a/b", "1", "é"]);
  expect(await (await fetch(`${url}/api/items/7`)).text()).toBe("rest");

  const broken = await fetch(`${url}/api/broken`);
  expect([broken.status, await broken.text()]).toEqual([500, ""]);
  expect((await fetch(`${url}/api/absent`)).status).toBe(404);
  expect((await fetch(`${url}/api/items/%ff`)).status).toBe(400);
  const body = Buffer.alloc(16 * 1024 * 1024 + 1);
  expect((await fetch(`${url}/api/items/7`, { method: "PUT", body })).status).toBe(413);
  const headers = { host: "elsewhere.example" };
  const foreign = await new Promise((resolve) => get(`${url}/api/items/7`, { headers }, resolve));
  expect(foreign.resume().statusCode).toBe(403);
  expect(await app.stop()).toEqual({ code: 0, signal: null });
});

test("before it starts, the host names the hubs and groups that the app needs", async () => {
  let needs;
  const app = launch(
    appOf(`
      import { consoleSink, count, pipeline } from "onceflow";
      import { registerPipeline } from "onceflow/azure";
      registerPipeline(pipeline("sales", (p) => {
        p.eventHub("orders").keyBy((o) => o.id).aggregate("n", { n: count() }).to(consoleSink());
      }));
      app.eventHub("plain", {
        connection: "EventHubConnection", eventHubName: "orders", consumerGroup: "plain", handler() {},
      });`),
    {
      settings: {
        EventHubConnection: "Endpoint=sb://127.0.0.1;SharedAccessKeyName=k;SharedAccessKey=v",
        AzureWebJobsStorage: "UseDevelopmentStorage=true",
      },
      prepare(hubs) {
        needs = hubs;
        throw new Error("never started");
      },
    },
  );
  await expect(app.ready).rejects.toThrow("never started");
  await app.exited;
  expect(app.output()).not.toMatch(/Host started/);
  expect(needs).toEqual([
    { name: "orders", consumerGroups: ["$Default", "onceflow", "plain"] },
    { name: "sales-shuffle-1", consumerGroups: ["$Default", "onceflow"] },
  ]);
});

test.each([
  [{}, /no file matches "app.js".*Build the app first/],
  [{ "app.js": 'throw new Error("at load")' }, /at load/],
  [
    {
      "app.js": `${PRELUDE} app.eventHub("f", { connection: "Absent", eventHubName: "h", handler() {} })`,
    },
    /the setting Absent is not set/,
  ],
  [
    {
      "app.js": `${PRELUDE} app.storageQueue("q", { connection: "C", queueName: "q", handler() {} })`,
    },
    /queueTrigger binding, which the local host cannot run/,
  ],
])("an app that cannot run says why: %#", async (files, message) => {
  const app = launch(appWith(files));
  await expect(app.ready).rejects.toThrow(message);
  expect((await app.exited).code).toBe(1);
});

test.each([
  ["with a channel", '["ignore", "inherit", "inherit", "ipc"]'],
  ["without one", '"inherit"'],
])("the host ends when a parent %s is killed", async (_kind, stdio) => {
  const directory = appOf(`
    app.timer("t", { schedule: "0 0 0 1 1 *", handler() {} });
    app.hook.appTerminate(() => report("terminated"));`);
  const args = JSON.stringify([join(ROOT, "dist/src/local/host/main.js"), directory]);
  const script = `require("child_process").spawn(process.execPath, ${args}, { stdio: ${stdio} })`;
  const parent = spawn(process.execPath, ["-e", script]);
  onTestFinished(() => void parent.kill("SIGKILL"));
  let output = "";
  for (const stream of [parent.stdout, parent.stderr]) stream.on("data", (d) => (output += d));
  await eventually(() => expect(output).toMatch(/Host started/));

  // The host shares the parent's pipes, so they close only once both have ended.
  const closed = new Promise((resolve) => parent.on("close", resolve));
  parent.kill("SIGKILL");
  await closed;
  expect(output).toMatch(/terminated/);
});
