import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { createAzureServices } from "../../src/azure/services.js";
import { spawnApp } from "../../src/local/app-process.js";
import { startLocalStack } from "../../src/local/stack.js";
import { appWith, eventually } from "../support/apps.js";
import { launchChromium } from "./chromium.js";

const KEY = "a+key/with==";
const MARKUP = `</td></table><img src=x onerror="window.ran=1"><script>window.ran=1</script>&amp;`;

const APP = `
  import { existsSync } from "node:fs";
  import { count, counter, foreachBatch, pipeline } from "onceflow";
  import { registerDashboard, registerPipeline } from "onceflow/azure";
  const monitor = { statusInterval: "200ms", watchdogInterval: "1s", alerts: { failures: 1 } };
  const seen = counter("orders.seen");
  registerDashboard();
  registerPipeline(pipeline("billing", (p) => {
    p.eventHub("bills").to(foreachBatch((rows) => {
      if (existsSync("down")) throw new Error(rows[0].value.note);
    }));
  }, { monitor }));
  registerPipeline(pipeline("orders", (p) => {
    p.eventHub("orders")
      .map((order) => {
        if (order.note) throw new Error(order.note);
        seen.add();
        return order;
      })
      .keyBy((order) => order.shop)
      .aggregate("<i>shops</i>", { orders: count() })
      .to(foreachBatch(() => {}));
  }, { monitor }));`;

test("the dashboard follows a running app, and shows event text as text", async () => {
  const stack = await startLocalStack([], { partitions: 2 });
  onTestFinished(() => stack.close());
  const services = createAzureServices({ settings: stack.settings });
  onTestFinished(() => services.close());
  const directory = appWith({ "app.js": APP });
  const app = spawnApp({ directory, settings: stack.settings, prepare: stack.provide });
  onTestFinished(() => app.kill());
  const browser = await launchChromium();
  onTestFinished(() => browser.close());
  const send = (hub, texts) =>
    services.hub(hub, "EventHubConnection").send(
      { partition: "0" },
      texts.map((text) => ({ body: Buffer.from(text) })),
    );
  const route = `${(await app.ready).url}/api/onceflow`;
  await send("orders", ['{"shop":"a"}', '{"shop":"b"}', '{"shop":"a"}']);

  const page = await browser.newPage();
  const [requests, complaints] = [[], []];
  page.on("request", (request) => requests.push(request.url()));
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("console", (message) => complaints.push(message.text()));
  // The page's own timer does each refresh. Only the wait for it is skipped.
  await page.clock.install();
  const soon = (assertions) =>
    eventually(async () => {
      await page.clock.runFor(1000);
      await assertions();
    });
  const shown = page.locator("section:visible");
  const verdict = () => page.getByRole("status").textContent();
  const cellsOf = (name) =>
    shown
      .getByRole("table", { name, exact: true })
      .locator("tbody tr")
      .evaluateAll((rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent)));

  const address = `${route}?code=${encodeURIComponent(KEY)}`;
  const response = await page.goto(address);
  expect(response.headers()["content-security-policy"]).toMatch(/^default-src 'none'(?!.*unsafe)/);
  await soon(async () => expect(await verdict()).toBe("All 2 pipelines are healthy"));

  await page.getByRole("link", { name: /^orders/ }).click();
  await soon(async () => {
    expect((await cellsOf("Partitions"))[0].slice(0, 4)).toEqual(["orders/0", "ok", "2", "0"]);
    expect((await cellsOf("Metrics"))[0].slice(0, 2)).toEqual(["orders.seen", "counter"]);
    expect((await cellsOf("Recent batches")).map(([, shard]) => shard)).toContain("orders/0");
    expect(await shown.locator(".chart .trace").count()).toBeGreaterThanOrEqual(5);
  });
  expect(await shown.locator(".node .name").allTextContents()).toEqual([
    ...["orders", "map#1", "keyBy#1", "<i>shops</i>", "foreachBatch"],
  ]);
  expect(await shown.locator(".edge.shuffled").count()).toBe(1);

  await send("orders", [MARKUP, JSON.stringify({ note: MARKUP })]);
  await soon(async () => {
    expect(await verdict()).toBe("orders is degraded; billing is healthy");
    expect((await cellsOf("Dead letters")).map((cells) => cells.slice(3))).toEqual([
      ["UNDECODABLE", expect.any(String), MARKUP],
      ["CALLBACK_THREW", MARKUP, JSON.stringify({ note: MARKUP })],
    ]);
    expect((await cellsOf("Alerts"))[0]?.slice(0, 2)).toEqual(["Fail dead letters", "raised"]);
  });

  writeFileSync(join(directory, "down"), "");
  await send("bills", [JSON.stringify({ note: MARKUP })]);
  await soon(async () => expect(await verdict()).toBe("billing is failing; orders is degraded"));
  expect(await shown.locator("h2").textContent()).toMatch(/^orders/);
  await page.getByRole("link", { name: /^billing/ }).click();
  await soon(async () => {
    expect(await shown.locator(".problem code").allTextContents()).toContainEqual(
      expect.stringContaining(MARKUP),
    );
  });
  expect(await shown.locator("td [title]").first().getAttribute("title")).toContain(MARKUP);
  expect(await page.locator("main img, main script, main i").count()).toBe(0);
  expect(await page.evaluate(() => window.ran)).toBeUndefined();
  rmSync(join(directory, "down"));
  await soon(async () => expect(await verdict()).toBe("orders is degraded; billing is healthy"));

  await page.setViewportSize({ width: 390, height: 800 });
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(390);

  expect(new Set(requests.map((url) => url.replace(/#.*/, "")))).toEqual(new Set([address]));
  expect(await response.text()).not.toContain(encodeURIComponent(KEY));
  expect(complaints).toEqual([]);
  const json = new URL(await page.getByRole("link", { name: "JSON" }).getAttribute("href"), route);
  expect(json.searchParams.get("code")).toBe(KEY);
  expect((await (await fetch(json)).json()).pipelines).toMatchObject([
    { pipeline: "billing", health: "healthy" },
    { pipeline: "orders", deadLetters: { lastHour: 2 } },
  ]);
  expect((await fetch(route, { method: "POST" })).status).toBe(404);

  await app.kill();
  await soon(async () => expect(await page.getByRole("alert").isVisible()).toBe(true));
});
