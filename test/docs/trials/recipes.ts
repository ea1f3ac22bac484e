// The rows were worked out by hand. They hold whether the events share one partition, as in these
// trials, or go to the partitions given, as in test/live/recipes.test.ts.
import { Decimal } from "onceflow";

const money = Decimal.from;
const iso = (time) => `2025-01-31T${time}Z`;

/** As text, since a number would lose digits. */
const charge = (id, account, at, amount) =>
  `{"id":"${id}","account":"${account}","at":"2025-${at}Z","amount":${amount}}`;
const bill = (key, [start, end], charges, total) => ({
  key,
  windowStart: new Date(start),
  windowEnd: new Date(end),
  charges,
  total: money(total),
});
const TOKYO = ["2024-12-31T15:00Z", "2025-01-31T15:00Z", "2025-02-28T15:00Z"];
const NEW_YORK = ["2025-01-01T05:00Z", "2025-02-01T05:00Z", "2025-03-01T05:00Z"];

const billing = {
  hub: "charges",
  first: [
    [0, charge("a", "tea", "01-31T10:00", "0.10")],
    [1, charge("b", "tea", "01-31T14:59:59", "0.20")],
    [2, charge("c", "tea", "01-31T15:00", "5.00")], // February has begun in Tokyo,
    [2, charge("d", "deli", "02-01T04:00", "98765432109876543.21")], // but not in New York.
    [1, charge("a", "tea", "01-31T10:00", "0.10")],
    [0, charge("e", "deli", "01-31T20:00", "0.01")],
    [0, charge("f", "tea", "02-01T09:00", "1.00")],
    [1, charge("g", "tea", "02-01T09:00", "1.00")],
    [2, charge("h", "deli", "02-01T09:00", "2.50")],
  ],
  midway: {
    "table:Bills": [
      bill("tea", TOKYO, 2, "0.30"),
      bill("deli", NEW_YORK, 2, "98765432109876543.22"),
    ],
  },
  second: [
    [0, charge("i", "tea", "01-31T12:00", "19.99")], // 21 hours behind
    [1, charge("i", "tea", "01-31T12:00", "19.99")],
    [2, charge("b", "tea", "01-31T14:59:59", "0.20")],
    [0, charge("j", "tea", "01-20T12:00", "7.00")], // 12 days behind
  ],
  closing: charge("z", "tea", "03-10T00:00", "1"),
  rows: {
    "blob:late-charges": [
      { id: "j", account: "tea", at: "2025-01-20T12:00Z", amount: money("7.00") },
    ],
    "table:Bills": [
      bill("tea", TOKYO, 3, "20.29"),
      bill("deli", NEW_YORK, 2, "98765432109876543.22"),
      bill("tea", TOKYO.slice(1), 3, "7.00"),
      bill("deli", NEW_YORK.slice(1), 1, "2.50"),
    ],
  },
};

const reading = (device, time, celsius) => ({ device, at: iso(time), celsius });

const deviceAlarms = {
  hub: "readings",
  first: [
    [0, reading("oven", "10:00:00", 60)],
    [1, reading("pump", "10:00:00", 50)],
    [0, reading("oven", "10:00:20", 72)], // In order of arrival, a rise of 12
    [0, reading("oven", "10:00:10", 66)],
    [2, reading("pump", "10:00:15", 65)],
    [1, reading("pump", "10:00:15", 65)],
  ],
  second: [
    [1, reading("oven", "10:06:00", 81)],
    [2, reading("oven", "10:10:15", 90)], // The mean of 72, 81 and 90
    [0, reading("oven", "10:10:15", 90)],
    [2, reading("oven", "10:11:00", 69)], // A mean of 80, or with the repeat 82.5
    [2, reading("pump", "10:05:00", 99)],
  ],
  closing: reading("fan", "12:00:00", 20),
  rows: {
    "blob:late-readings": [reading("pump", "10:05:00", 99)],
    "table:Alarms": [
      { ...reading("pump", "10:00:15", 65), rise: 15, mean: 57.5 },
      { ...reading("oven", "10:10:15", 90), rise: 9, mean: 81 },
    ],
  },
};

const view = (page, user, time) => ({ page, user, at: iso(time) });
const ranking = (hour, usersByPage) =>
  Object.entries(usersByPage).map(([page, users], place) => ({
    hour: iso(`${hour}:00:00.000`),
    page,
    users,
    rank: place + 1,
  }));

const topPages = {
  hub: "views",
  first: [
    [0, view("home", "ann", "10:05")],
    [1, view("docs", "ann", "10:20")],
    [1, view("home", "bob", "10:10")],
    [2, view("home", "ann", "10:05")],
    [2, view("docs", "bob", "10:30")],
    [0, view("blog", "cy", "10:40")],
    [1, view("blog", "dee", "10:35")],
    [2, view("shop", "ann", "10:45")],
    [0, view("home", "cy", "10:59:59.999")],
    [0, view("home", "ann", "11:00")],
  ],
  midway: {
    "table:TopPages": [
      ...ranking("10", { home: 3, blog: 2, docs: 2 }),
      ...ranking("11", { home: 1 }),
    ],
  },
  second: [
    [0, view("shop", "bob", "10:50")],
    [1, view("shop", "cy", "10:51")],
    [2, view("shop", "dee", "10:52")],
    [0, view("docs", "ann", "12:00")],
    [0, view("docs", "eve", "10:55")], // In time, it would have put "docs" second.
  ],
  rows: {
    "blob:late-views": [view("docs", "eve", "10:55")],
    "table:TopPages": [
      ...ranking("10", { shop: 4, home: 3, blog: 2 }),
      ...ranking("11", { home: 1 }),
      ...ranking("12", { docs: 1 }),
    ],
  },
};

const call = (id, sim, place, time) => ({ id, sim, place, at: iso(time) });

const callFraud = {
  hub: "calls",
  first: [
    [1, call("b", "cloned", "Lima", "10:00:04")],
    [0, call("a", "cloned", "Oslo", "10:00:00")],
    [2, call("b", "cloned", "Lima", "10:00:04")],
    [0, call("c", "honest", "Oslo", "10:00:00")],
    [1, call("d", "honest", "Oslo", "10:00:02")],
    [2, call("e", "honest", "Rome", "10:00:07.001")],
    [1, call("f", "stolen", "Rome", "10:01:00")],
  ],
  second: [
    [0, call("g", "honest", "Rome", "10:05:00")],
    [0, call("h", "stolen", "Kyiv", "10:00:55")], // Four minutes behind, and just five seconds apart
    [1, call("a", "cloned", "Oslo", "10:00:00")],
    [2, call("i", "honest", "Rome", "10:10:30")],
    [2, call("j", "cloned", "Rome", "10:00:01")],
  ],
  rows: {
    "blob:late-calls": [call("j", "cloned", "Rome", "10:00:01")],
    "table:Suspects": [
      { sim: "cloned", calls: ["b", "a"] },
      { sim: "stolen", calls: ["h", "f"] },
    ],
  },
};

const change = (op, time, before, after) => ({
  op,
  before,
  after,
  source: { connector: "postgresql", table: "orders", ts_ms: Date.parse(iso(time)) },
});
const write = (op, time, id, customer, total) => change(op, time, null, { id, customer, total });
const order = (id, customer, total) => ({ id, customer, total: money(total) });
const ORDERS = [order(1, "ann", "12.10"), order(2, "cy", "0.20"), order(4, "ann", "0.90")];
const TOMBSTONE = "";

const orderMirror = {
  hub: "orders",
  first: [
    [1, write("r", "10:00", 1, "ann", "10.10")],
    [2, write("c", "10:01", 2, "ann", "0.20")],
    [0, write("c", "10:02", 3, "bob", "5.00")],
    [1, write("u", "10:03", 1, "ann", "12.10")],
  ],
  midway: {
    "table:Orders": [order(1, "ann", "12.10"), order(2, "ann", "0.20"), order(3, "bob", "5.00")],
    "table:CustomerTotals": [
      { key: "ann", orders: 2, total: money("12.30") },
      { key: "bob", orders: 1, total: money("5.00") },
    ],
  },
  second: [
    [2, write("u", "10:04", 2, "cy", "0.20")],
    [0, change("d", "10:05", { id: 3 }, null)],
    [0, TOMBSTONE],
    // The connector starts again from an earlier place.
    [2, write("c", "10:01", 2, "ann", "0.20")],
    [0, write("c", "10:02", 3, "bob", "5.00")],
    [1, write("c", "10:06", 4, "ann", "0.90")],
  ],
  rows: {
    "table:Orders": ORDERS,
    "hub:order-changes": ORDERS,
    "table:CustomerTotals": [
      { key: "ann", orders: 2, total: money("13.00") },
      { key: "cy", orders: 1, total: money("0.20") },
    ],
  },
};

const log = (time, resourceId, level, message) => ({
  time: iso(time),
  resourceId,
  level,
  properties: { message },
});
const error = (time, resourceId, message) => ({ time: iso(time), resourceId, message });
const SHOUTED = {
  Time: iso("10:01"),
  ResourceId: "/SITES/API",
  Level: "ERROR",
  Properties: '{"Message":"timed out"}',
};

const logForwarding = {
  hub: "insights-logs",
  first: [
    [0, { records: [log("10:02", "/sites/api", "Informational", "started")] }],
    [1, { Records: [SHOUTED, log("10:00", "/Sites/Web", "Warning", "slow")] }],
  ],
  second: [
    [2, { records: [log("03:00", "/sites/web", "Critical", "disk full")] }],
    [0, { records: [SHOUTED, { time: iso("10:03"), level: "Error" }] }],
  ],
  rows: {
    "blob:logs": [
      log("10:02", "/sites/api", "Informational", "started"),
      log("10:01", "/SITES/API", "ERROR", "timed out"),
      log("10:00", "/Sites/Web", "Warning", "slow"),
      log("03:00", "/sites/web", "Critical", "disk full"),
      log("10:01", "/SITES/API", "ERROR", "timed out"),
      { time: iso("10:03"), level: "Error" },
    ],
    "hub:errors": [
      error("10:01", "/sites/api", "timed out"),
      error("03:00", "/sites/web", "disk full"),
      error("10:01", "/sites/api", "timed out"),
      { time: iso("10:03"), resourceId: "none" },
    ],
  },
};

/**
 * By pipeline. `first` and `second` list `[partition, body]`, and `midway` is what sinks hold
 * between the two. `closing` makes no row: sent to every partition, it brings out those that wait.
 */
export const SAMPLES = {
  billing,
  "device-alarms": deviceAlarms,
  "top-pages": topPages,
  "call-fraud": callFraud,
  "order-mirror": orderMirror,
  "log-forwarding": logForwarding,
};

const bodiesOf = (events) => events.map(([, body]) => body);

export const TRIALS = Object.fromEntries(
  Object.entries(SAMPLES).map(([name, { first, second, rows }]) => [
    `docs/recipes.md: ${name}`,
    { before: (run) => run.deliver(bodiesOf(first)), events: bodiesOf(second), rows },
  ]),
);
