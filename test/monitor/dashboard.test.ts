import { expect, test } from "vitest";
import { registerDashboard } from "../../src/azure/index.js";
import { installCoreApi } from "../../src/local/host/core-api.js";
import { Dashboard } from "../../src/monitor/dashboard/dashboard.js";
import { MINUTE, monitored } from "./harness.js";

test("it is one function, for GET only, behind a function key", () => {
  const core = installCoreApi(() => {});
  registerDashboard();
  expect(core.functions.map(({ trigger }) => trigger)).toMatchObject([
    { type: "httpTrigger", authLevel: "function", methods: ["GET"], route: "onceflow/{view?}" },
  ]);
});

test("the page escapes event text, and the JSON is the status", async () => {
  const world = monitored();
  await world.send(["<img src=x>", {}]);
  await world.pass(MINUTE);
  const dashboard = new Dashboard([world.plan], world.services);
  const { body } = await dashboard.respond(undefined);
  expect(body).toContain("&#60;img src=x&#62;");
  expect(body).not.toMatch(/<img|NaN|undefined|https?:/);
  const { pipelines } = JSON.parse((await dashboard.respond("status")).body);
  expect(pipelines).toEqual([await world.status()]);
  expect((await dashboard.respond("other")).status).toBe(404);
});

test("many viewers cost one reading, and none writes", async () => {
  const world = monitored();
  const dashboard = new Dashboard([world.plan], world.services);
  const pages = await Promise.all([1, 2, 3].map(() => dashboard.respond(undefined)));
  await dashboard.respond("status");
  expect(pages[0].body).toContain("orders is not started");
  expect(world.calls.map(({ method }) => method).sort()).toEqual(["list", "read", "read", "stat"]);
  world.clock.advance(2000);
  await dashboard.respond("status");
  expect(world.calls).toHaveLength(8);
});

test("a pipeline whose storage is down is shown as unreadable, with the reason", async () => {
  const world = monitored();
  world.intercept = () => Promise.reject(new Error("no route"));
  const { body } = await new Dashboard([world.plan], world.services).respond(undefined);
  expect(body).toMatch(/orders is unreadable.*no route/s);
});
