// For each pipeline in the docs, by page and name: events that it can use, and all that each of its
// sinks must then hold. `send` has the options of `deliver`, `before` and `after` run around it, and
// any other field is an option of `testPipeline`. The clock starts at noon on 2 March 2026.
import { expect } from "vitest";

const iso = (time) => `2026-03-02T${time}:00Z`;
const at = (time) => new Date(iso(time));
const span = (start, end) => ({ windowStart: at(start), windowEnd: at(end) });
const day = (startsAt = "00:00") => ({
  windowStart: at(startsAt),
  windowEnd: new Date(`2026-03-03T${startsAt}:00Z`),
});

const flights = [
  { date: iso("10:05"), origin: "SEA", delay: 10 },
  { date: iso("10:55"), origin: "SEA", delay: 30 },
  { date: iso("11:05"), origin: "SEA", delay: 5 },
];
const orders = [
  { shop: "north", at: iso("10:05"), cents: 250 },
  { shop: "north", at: iso("10:10"), cents: -100 },
  { shop: "north", at: iso("10:15"), cents: 50 },
];
const unitOrders = [
  { shop: "north", units: 3 },
  { shop: "north", units: 2000 },
];
const statuses = [
  { id: "a", status: "placed" },
  { id: "b", status: "paid" },
];
const charges = [
  { accountId: "a", cents: 5 },
  { accountId: "a", cents: 7 },
];
const view = (time) => ({ page: "/", at: iso(time) });

export const TRIALS = {
  "README.md: flight-delays": {
    events: flights,
    rows: {
      "blob:archive": flights,
      "table:HourlyDelays": [
        { key: "SEA", ...span("10:00", "11:00"), flights: 2, delay: 20 },
        { key: "SEA", ...span("11:00", "12:00"), flights: 1, delay: 5 },
      ],
    },
  },
  "docs/aggregates.md: daily-delays": {
    events: [...flights, { date: iso("11:10"), origin: "SEA", delay: null }],
    rows: {
      console: [
        {
          key: "SEA",
          ...day("05:00"),
          flights: 4,
          meanDelay: 15,
          p95Delay: 28,
          worst: [flights[1], flights[0], flights[2]],
        },
      ],
    },
  },
  "docs/command-line.md: delays": {
    events: flights,
    rows: { console: [{ key: "SEA", ...day(), flights: 3, delay: 15 }] },
  },
  "docs/enrichment.md: priced-readings": {
    async before(run) {
      await run.putTableRow("Meters", { partitionKey: "all", rowKey: "m1", zone: "west" });
      await run.putBlob("reference", "tariffs.csv", "zone,price\neast,2\nwest,3\n");
    },
    events: [{ meter: "m1", kwh: 5 }],
    rows: { console: [{ meter: "m1", kwh: 5, zone: "west", cost: 15 }] },
  },
  "docs/getting-started.md: best-hours": {
    events: [
      { shop: "north", cents: 200, placedAt: iso("09:10") },
      { shop: "north", cents: 300, placedAt: iso("09:20") },
      { shop: "north", cents: 400, placedAt: iso("10:10") },
    ],
    rows: { console: [{ key: "north", ...day(), bestHourCents: 500 }] },
  },
  "docs/input.md: meter-readings": {
    events: ["02/03/2026 12:30;m1;1.5"],
    rows: { console: [{ at: "02/03/2026 12:30", meter: "m1", kwh: 1.5 }] },
  },
  "docs/input.md: packed-readings": {
    events: [Uint8Array.of(0x08, 0x66)],
    send: { properties: { device: Buffer.from("boiler") } },
    rows: { console: [{ device: "boiler", celsius: 21.5 }] },
  },
  "docs/load.md: units": {
    events: unitOrders,
    rows: { console: [{ key: "north", cents: 10_015 }] },
  },
  "docs/monitoring.md: sales": { events: orders, rows: { "table:Orders": orders } },
  "docs/pipelines.md: shop-sales": {
    events: orders,
    rows: {
      "blob:archive": orders,
      "table:HourlySales": [{ key: "north", ...span("10:00", "11:00"), orders: 2, cents: 300 }],
    },
  },
  "docs/pipelines.md: silent-devices": {
    events: [{ device: "d1" }, { device: "d1" }],
    rows: { console: [{ device: "d1", at: at("12:05"), readings: 2 }] },
  },
  "docs/pipelines.md: trips": {
    events: Array(700).fill({ device: "d1" }),
    rows: { console: [{ device: "d1", readings: 700 }] },
  },
  "docs/running.md: sales": {
    events: orders,
    rows: { "table:ShopTotals": [{ key: "north", orders: 3 }] },
  },
  "docs/sinks.md: order-status": { events: statuses, rows: { "table:Orders": statuses } },
  "docs/sinks.md: order-archive": { events: orders, rows: { "blob:archive": orders } },
  "docs/sinks.md: billing": {
    // They need a database. The rows that reach them are still recorded.
    skipSinks: ["sql:billing.charges", "sql:billing.balances"],
    events: charges,
    rows: { "sql:billing.charges": charges, "sql:billing.balances": [{ key: "a", cents: 12 }] },
  },
  "docs/sinks.md: paid-orders": {
    events: [
      { customer: "a", isPaid: false },
      { customer: "b", isPaid: true },
    ],
    rows: { "hub:paid": [{ customer: "b", isPaid: true }] },
  },
  "docs/sinks.md: invoices": {
    before: () => fetch.mockResolvedValue(new Response()),
    events: [{ invoice: 1 }],
    after() {
      expect(fetch).toHaveBeenCalledExactlyOnceWith(expect.any(String), {
        method: "POST",
        headers: { "Idempotency-Key": expect.stringMatching(/^invoices\/\d+\/invoices\/0\/1$/) },
        body: '[{"invoice":1}]',
        signal: expect.any(AbortSignal),
      });
    },
    rows: { foreachBatch: [{ invoice: 1 }] },
  },
  "docs/time.md: page-views": {
    events: ["11:50", "11:51", "11:50", "11:55", "11:50"].map(view),
    rows: {
      "table:Views": [
        { key: "/", ...span("11:50", "11:51"), views: 2 },
        { key: "/", ...span("11:51", "11:52"), views: 1 },
        { key: "/", ...span("11:55", "11:56"), views: 1 },
      ],
      "blob:late-views": [view("11:50")],
    },
  },
  "docs/upgrades.md: billing": {
    events: [
      { account: "a", cents: 5 },
      { account: "a", cents: 7 },
    ],
    rows: {
      "table:Balances": [{ key: "a", value: 12 }],
      "table:Activity": [{ key: "a", calls: 2, cents: 12 }],
    },
  },
};
