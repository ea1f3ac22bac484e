import { once } from "node:events";
import { createServer } from "node:http";
import { metrics } from "@opentelemetry/api";
import { PrometheusExporter } from "@opentelemetry/exporter-prometheus";
import { MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics";
import { describe, expect, onTestFinished, test } from "vitest";
import { counter, gauge, histogram } from "../../src/index.js";
import { MINUTE, monitored } from "./harness.js";

const sales = counter("shop.sales", { description: "Orders taken" });
const stock = gauge("shop.stock");
const amount = histogram("shop.amount");
const measuring = (events, sink) =>
  events
    .map((order) => {
      sales.add(1, { region: "north" });
      stock.set(order.stock);
      amount.record(order.amount);
      return order;
    })
    .to(sink);

class CollectingReader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

function register(reader) {
  const provider = new MeterProvider({ readers: [reader] });
  metrics.setGlobalMeterProvider(provider);
  onTestFinished(() => (metrics.disable(), provider.shutdown()));
  return reader;
}

async function collect(reader) {
  const { resourceMetrics } = await reader.collect();
  const all = resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
  return Object.fromEntries(all.map((metric) => [metric.descriptor.name, metric.dataPoints]));
}

describe("OpenTelemetry", () => {
  test("a provider that is registered after the first batch gets all that follows", async () => {
    const world = monitored({ build: measuring });
    await world.send([{ stock: 9, amount: 1 }]);
    const reader = register(new CollectingReader());
    await world.send([{ stock: 8, amount: 10 }, { stock: 7, amount: 30 }, "x"]);
    world.sinkError = new Error("down");
    await expect(world.send([{ stock: 6, amount: 2 }])).rejects.toThrow("down");
    world.enqueue([{}]);
    await world.pass(2000);
    await world.app.watch();

    const attributes = { pipeline: "orders", stage: "in", partition: "0" };
    const found = await collect(reader);
    expect(found).toMatchObject({
      "onceflow.batches": [{ value: 1, attributes }],
      "onceflow.events": [{ value: 3 }],
      "onceflow.rows.in": [{ value: 2 }],
      "onceflow.rows.out": [{ value: 2, attributes: { sink: "out" } }],
      "onceflow.dead_letters": [{ value: 1 }],
      "onceflow.failures": [{ value: 1, attributes: { code: "SINK_FAILED" } }],
      "onceflow.backlog": [{ value: 1, attributes }],
      "onceflow.batch.duration": ["evaluate", "commit", "deliver"].map((phase) => ({
        attributes: { phase },
        value: { count: 1 },
      })),
      "shop.sales": [{ value: 3, attributes: { pipeline: "orders", region: "north" } }],
      "shop.stock": [{ value: 6 }],
      "shop.amount": [{ value: { count: 3, sum: 42 } }],
    });
    expect(found["onceflow.alerts.active"].map((p) => `${p.attributes.kind} ${p.value}`)).toEqual([
      "Fail 1",
      "Ack 0",
      "Lag 0",
      "Metric 0",
    ]);
  });

  test("Prometheus can scrape it", async () => {
    const exporter = register(new PrometheusExporter({ preventServerStart: true }));
    const server = createServer((request, response) =>
      exporter.getMetricsRequestHandler(request, response),
    );
    await once(server.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void server.close());
    await monitored({ build: measuring }).send(Array(2).fill({ stock: 1, amount: 5 }));
    const text = await (await fetch(`http://127.0.0.1:${server.address().port}/metrics`)).text();
    expect(text).toMatch(/^onceflow_events_total\{.*pipeline="orders".*\} 2$/m);
    expect(text).toMatch(/^shop_amount_sum\{.*\} 10$/m);
    expect(text).toContain("# HELP shop_sales_total Orders taken");
  });

  test("a provider that throws costs no row", async () => {
    metrics.setGlobalMeterProvider({ getMeter: () => JSON.parse("{") });
    onTestFinished(() => metrics.disable());
    const world = monitored({ build: measuring });
    await world.send(Array(50).fill({ stock: 1, amount: 5 }));
    expect(world.rows).toHaveLength(50);
    expect(world.logged(/OpenTelemetry failed/)).toHaveLength(1);
  });
});

describe("a user's metrics", () => {
  const totals = async (world) =>
    Object.fromEntries((await world.status()).metrics.map((m) => [m.name, m]));

  test("add up over shards, and stay apart between pipelines that run at once", async () => {
    const [world, other] = [
      monitored({ build: measuring, partitions: 2 }),
      monitored({ build: measuring }),
    ];
    await Promise.all([
      world.send([{ stock: 5, amount: 10 }], { partition: "1" }),
      other.send([{ stock: 0, amount: 99 }]),
    ]);
    await world.pass(1000);
    await world.send([{ stock: -4, amount: 30 }]);
    await world.pass(1000);
    expect(await totals(world)).toMatchObject({
      "shop.sales": { sum: 2 },
      "shop.stock": { last: -4 },
      "shop.amount": { count: 2, sum: 40, max: 30 },
    });
  });

  test("count again when a batch is evaluated again, but not when it is resent", async () => {
    const world = monitored({ build: measuring });
    const events = world.enqueue([{ stock: 1, amount: 1 }]);
    await world.deliver(events);
    await world.deliver(events, { app: world.start() });
    await world.pass(MINUTE);
    expect((await totals(world))["shop.sales"].sum).toBe(1);

    let failures = 1;
    world.intercept = (method, _path, call) =>
      method === "append" && failures-- > 0 ? Promise.reject(new Error("timeout")) : call();
    await world.send([{ stock: 1, amount: 1 }]);
    await world.pass(MINUTE);
    expect((await totals(world))["shop.sales"].sum).toBe(3);
  });

  test("count once when the answer to a status write is lost", async () => {
    const world = monitored({ build: measuring });
    world.intercept = (method, path, call) =>
      method === "create" && path.includes("/status/")
        ? call().then(() => Promise.reject(new Error("timeout")))
        : call();
    await world.send([{ stock: 1, amount: 1 }]);
    await world.pass(2 * MINUTE);
    expect(world.logged(/Storing the status failed/)).toHaveLength(1);
    expect((await totals(world))["shop.sales"].sum).toBe(1);
  });

  test("leave out bad values and names past the limit, and refuse no event for it", async () => {
    const world = monitored({
      build: (events, sink) =>
        events
          .map((e) => {
            for (const bad of [NaN, "1", -1, Infinity]) sales.add(bad);
            counter(`n${e.n}`).add();
            return e;
          })
          .to(sink),
    });
    await world.send(Array.from({ length: 60 }, (_, n) => ({ n })));
    await world.pass(1000);
    expect(world.rows).toHaveLength(60);
    expect(Object.keys(await totals(world))).toHaveLength(50);
    expect(world.logged(/left out/)).toMatchObject([
      { error: expect.stringContaining("shop.sales") },
    ]);
  });

  test.each([
    [{ metric: sales, above: 2, within: "2m" }, "shop.sales above 2 in 2m"],
    [{ metric: stock, below: 3 }, "shop.stock below 3"],
    [{ metric: amount, above: 30, within: "2m" }, "shop.amount (mean) above 30 in 2m"],
    [
      { metric: amount, above: 80, statistic: "max", within: "2m" },
      "shop.amount (max) above 80 in 2m",
    ],
  ])("raise and clear a threshold: %#", async (threshold, cause) => {
    const world = monitored({ build: measuring, monitor: { alerts: { thresholds: [threshold] } } });
    const minuteWith = async (...orders) => {
      await world.send(orders);
      await world.pass(MINUTE);
      await world.app.watch();
    };
    const usual = { stock: 5, amount: 10 };
    await minuteWith(usual);
    expect(world.announced()).toEqual([]);
    await minuteWith(usual, { stock: 2, amount: 90 });
    expect(world.announced()).toEqual([`raised: Metric (${cause})`]);
    for (let minute = 0; minute < 3; minute++) await minuteWith(usual);
    expect(world.announced().slice(1)).toEqual([`cleared: Metric (${cause})`]);
  });

  test("a counter that stops rising raises `below`, once the pipeline is old enough", async () => {
    const thresholds = [{ metric: sales, below: 1 }];
    const world = monitored({ monitor: { alerts: { thresholds } } });
    await world.app.watch();
    expect(world.announced()).toEqual([]);
    world.clock.advance(6 * MINUTE);
    await world.app.watch();
    expect(world.announced()).toEqual(["raised: Metric (shop.sales below 1 in 5m)"]);
  });
});

test.each([
  [{ alert: {} }, /no option "alert"/],
  [{ onProgress: "log" }, /onProgress: expected a function/],
  [{ watchdogInterval: "7s" }, /divide a minute/],
  [{ statusInterval: "1h" }, /at most 5m/],
  [{ alerts: { ack: "soon" } }, /alerts.ack: "soon" is not a duration/],
  [
    { alerts: { webhook: "https://hooks.example/secret" } },
    /^(?!.*secret).*name of an app setting/,
  ],
  [{ alerts: { deadLetters: { within: "1m" } } }, /at least 90s/],
  [{ alerts: { deadLetters: { above: NaN } } }, /give a number from 0 up/],
  [{ alerts: { thresholds: [{ metric: "sales", above: 1 }] } }, /what counter, gauge/],
  [{ alerts: { thresholds: [{ metric: sales }] } }, /give `above`/],
  [{ alerts: { thresholds: [{ metric: sales, above: 1, below: 2 }] } }, /every value would alert/],
  [{ graphite: { setting: "G", prefix: "a b" } }, /words joined by periods/],
])("the options %j are refused", (monitor, message) => {
  expect(() => monitored({ monitor })).toThrow(message);
});

test.each(["", "7up", "a b", "onceflow.lag", undefined])(
  "the metric name %j is refused",
  (name) => {
    expect(() => counter(name)).toThrow(/INVALID_PIPELINE.*give a letter/);
  },
);
