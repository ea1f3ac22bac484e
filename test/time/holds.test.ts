import { foreachBatch, pipeline } from "onceflow";
import { expect, test } from "vitest";
import { replayPipeline } from "../../src/engine/repair/replay.js";
import { resetPipeline } from "../../src/engine/repair/reset.js";
import { renderPage } from "../../src/monitor/dashboard/page.js";
import { toolOn } from "../cli/operate/world.js";
import { START_MS } from "../engine/world.js";
import { Site } from "./site.js";

function joined({ options = {}, source = {}, partitions = 1 } = {}) {
  const rows = new Set();
  const app = pipeline(
    "app",
    (p) => {
      const [sparse, dense] = ["sparse", "dense"].map((hub) =>
        p.eventHub(hub, { eventTime: (e) => START_MS + 1000 * e.t, ...source }).keyBy((e) => e.k),
      );
      const sink = foreachBatch((batch) => batch.forEach(({ uid }) => rows.add(uid)));
      sparse.join("pairs", dense, { within: "1s" }).to(sink);
    },
    options,
  );
  return { site: new Site(app, { partitions }), rows, app };
}

function sendHistory(site, orders, hubs = ["sparse", "dense"]) {
  const { length } = site.world.services.hub("sparse").partitions;
  for (const hub of hubs) {
    const each = hub === "dense" ? 3 : 1;
    for (let i = 0; i < each * orders; i++) {
      const k = i % each === 0 ? i / each : `other ${i}`;
      site.send(hub, i % length, [{ k, t: 2 * (i / each - orders) }]);
    }
  }
}

const SMALL = { maxStateBytes: 256 * 1024 };
const notDense = ({ stage }) => stage !== "dense";

test("with no setting, a backfill of ten times as much needs no more state", async () => {
  const peaks = [];
  for (const orders of [6000, 60_000]) {
    const { site, rows } = joined();
    sendHistory(site, orders);
    await site.pass(1);
    expect(rows.size).toBe(orders);
    peaks.push(site.peakStateBytes);
  }
  expect(peaks[1]).toBeLessThan(1.2 * peaks[0]);
});

test("a backfill beside an idle partition frees its state as it goes", async () => {
  const { site, rows } = joined({ options: SMALL, partitions: 2 });
  await site.pass(70);
  for (let i = 0; i < 20_000; i++) {
    for (const hub of ["sparse", "dense"]) site.send(hub, 0, [{ k: i, t: 2 * (i - 20_000) }]);
  }
  await site.pass(120);
  expect(rows.size).toBe(20_000);
});

test("the status and the dashboard say which source is held, and for which", async () => {
  const { site, rows } = joined({ options: SMALL });
  sendHistory(site, 5000);
  await site.pump(notDense);
  const status = await site.status();
  expect(status.health).toBe("healthy");
  expect(status.partitions).toMatchObject([
    { stage: "sparse", state: "held", held: { waitsFor: "dense/0", sinceMs: START_MS + 1000 } },
    { stage: "dense", state: "ok", held: null },
    { stage: "shuffle-1", state: "ok", held: null },
  ]);
  expect(status.partitions[0].backlog).toBeGreaterThan(4000);
  expect(renderPage({ pipelines: [status], readAtMs: 0 })).toContain(
    "sparse/0 waits for dense/0 to catch up.",
  );

  await site.pass(20);
  expect(rows.size).toBe(5000);
  expect((await site.status()).partitions.map(({ held }) => held)).toEqual([null, null, null]);
});

test("a long hold raises an alert, and so do its old events before it lets go", async () => {
  const monitor = { alerts: { hubRetention: "1h" } };
  const { site } = joined({ options: { ...SMALL, monitor }, source: { idleTimeout: "never" } });
  const problems = async () => (await site.status()).problems.map(({ cause }) => cause);
  const letGo = () => site.world.logs.filter(({ message }) => /reads on/.test(message));
  sendHistory(site, 1500, ["sparse"]);
  await site.pass(290);
  expect(await problems()).toEqual([]);
  await site.pass(20);
  expect((await site.status()).problems).toMatchObject([
    { kind: "Lag", cause: "held", detail: expect.stringMatching(/^sparse\/0 waits for dense\/0/) },
  ]);
  await site.pass(41 * 60);
  expect([await problems(), letGo()]).toEqual([["held", "retention", "wait"], []]);
  await site.pass(3 * 60);
  expect(letGo()[0]).toMatchObject({ level: "error", shard: "app/sparse/0", waitsFor: "dense/0" });
  expect((await site.status()).backlog).toBe(0);
});

test("a backlog that was older than the stated retention from the start is still aligned", async () => {
  const { site, rows } = joined({ options: SMALL });
  sendHistory(site, 5000);
  site.world.clock.advance(3 * 86_400_000);
  await site.pass(20);
  expect(rows.size).toBe(5000);
});

test("an invocation waits for its hold to end, and then leaves its events to be fetched", async () => {
  const { site } = joined({ options: SMALL });
  sendHistory(site, 5000);
  const { clock, services } = site.world;
  const startedAtMs = clock.now();
  const events = services.hub("sparse").events("0");
  const id = { stage: "sparse", partition: "0" };
  expect(await site.triggers.runtime.receive(id, events, { waitMs: 30_000 })).toBe("held");
  expect(clock.now() - startedAtMs).toBeGreaterThanOrEqual(30_000);
  expect(site.triggers.calls.filter((call) => /append.*sparse/.test(call)).length).toBeLessThan(10);
});

test.each([
  ["is turned off", { fetchConsumerGroup: false }],
  ["does not exist", {}],
])(
  "where the fetch group %s, a held invocation fails so that it comes again",
  async (_, source) => {
    const { site } = joined({ options: SMALL, source });
    const missing = Object.assign(new Error(), { name: "OnceflowError", code: "NO_FETCH_GROUP" });
    site.triggers.intercept(/^hub\.read/, () => Promise.reject(missing), Infinity);
    sendHistory(site, 5000);
    await expect(site.pump(notDense)).rejects.toThrow(
      /SOURCE_HELD: app\/sparse\/0 waits for dense\/0/,
    );
    expect((await site.status()).partitions[0]).toMatchObject({ state: "held", lastError: null });
  },
);

test("a replay of hubs that were filled one after the other keeps them in step", async () => {
  const { site, rows } = joined({ options: SMALL });
  sendHistory(site, 5000, ["sparse"]);
  site.world.clock.advance(10_000);
  sendHistory(site, 5000, ["dense"]);
  await site.pass(20);
  await replayPipeline(site.plan, site.world.services);
  expect(rows.size).toBe(2 * 5000);
});

test("a reset during a hold starts a backfill that the tick alone keeps in step", async () => {
  const { site, rows, app } = joined({ options: SMALL });
  sendHistory(site, 5000);
  await site.pump(notDense);
  await resetPipeline(toolOn(site.world, app));
  for (const hub of ["sparse", "dense"]) site.host.skipToEnd(site.world.services.hub(hub), "0");
  await site.pass(120);
  expect(rows.size).toBe(5000);
});
