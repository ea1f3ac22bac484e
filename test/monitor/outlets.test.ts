import { expect, test } from "vitest";
import { networkOutlets } from "../../src/azure/outlets.js";
import { counter } from "../../src/index.js";
import { eventually } from "../support/apps.js";
import { monitored } from "./harness.js";
import { startGraphite, startWebhook } from "./servers.js";

test("Graphite gets every instance's totals over a socket, under clean and distinct names", async () => {
  const graphite = await startGraphite();
  const counters = [counter("a.b"), counter("a_b")];
  const world = monitored({
    build: (events, sink) => events.map((e) => counters[e.n].add(5) ?? e).to(sink),
    monitor: { graphite: { setting: "Graphite", prefix: "prod.jobs" } },
  });
  world.outlets.sendText = (_address, text) => networkOutlets.sendText(graphite.address, text);
  await world.send([{ n: 0 }, { n: 1 }]);
  await world.send([{ n: 1 }], { app: world.start() });
  await world.pass(2000);
  await world.app.watch();

  const seconds = Math.floor(world.clock.now() / 1000);
  await eventually(() =>
    expect(graphite.lines).toEqual(
      expect.arrayContaining([
        `prod.jobs.orders.shards.in.0.events 3 ${seconds}`,
        `prod.jobs.orders.shards.in.0.backlog 0 ${seconds}`,
        `prod.jobs.orders.metrics.a_b.total 10 ${seconds}`,
        expect.stringMatching(/^prod\.jobs\.orders\.metrics\.a_b_\w{6}\.total 5 /),
        `prod.jobs.orders.alerts.Fail 0 ${seconds}`,
      ]),
    ),
  );
  for (const line of graphite.lines) expect(line).toMatch(/^[\w.-]+ -?[\d.]+ \d+$/);
});

test("a Graphite that is down is logged with back-off, and alerts go on", async () => {
  const world = monitored({ monitor: { graphite: { setting: "Graphite" } } });
  let attempts = 0;
  world.outlets.sendText = () => Promise.reject(new Error(`attempt ${++attempts} failed`));
  await world.send(["x"]);
  for (let second = 0; second < 20; second++) {
    await world.pass(1000);
    await world.app.watch();
  }
  expect(attempts).toBe(5);
  expect(world.logged(/Graphite failed/)).toHaveLength(5);
  expect(world.announced()).toEqual(["raised: Fail (dead letters)"]);
});

test("a webhook gets JSON, and no failure quotes its URL", async () => {
  const hook = await startWebhook();
  await networkOutlets.postJson(hook.url, { text: "é" });
  for (const status of [500, 302]) {
    hook.status = status;
    await expect(networkOutlets.postJson(hook.url, {})).rejects.toThrow(
      new Error(`it answered with status ${status}.`),
    );
  }
  expect(hook.posts).toEqual([{ text: "é" }, {}, {}]);

  hook.server.on("connection", (socket) => socket.destroy());
  await expect(networkOutlets.postJson(hook.url, {})).rejects.toThrow(
    /^it could not be reached \(\w+\)\.$/,
  );
});

test("addresses of the wrong form are refused, and not quoted", async () => {
  const { url, posts } = await startWebhook();
  for (const wrong of ["secret", url.replace("http", "ftp"), url.replace("//", "//me:secret@")]) {
    await expect(networkOutlets.postJson(wrong, {})).rejects.toThrow(/^(?!.*secret).*https URL/);
  }
  expect(posts).toEqual([]);
  for (const wrong of [url, "127.0.0.1:99999", ""]) {
    await expect(networkOutlets.sendText(wrong, "")).rejects.toThrow("must hold host:port");
  }
});
