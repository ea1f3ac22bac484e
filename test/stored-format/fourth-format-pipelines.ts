// The pipelines of format 4's fixtures. Released fixtures depend on them, so never change one.
import * as of from "../../src/index.js";
import { planOf } from "../../src/pipeline/plan.js";

const { count, Decimal, max, sum, tableSink } = of;
const n = (reading) => reading.n;
const byMeter = (readings, options) => readings.keyBy((reading) => reading.meter, options);
const rowsTo = (table, rowKey) => tableSink(table, { partitionKey: () => "rows", rowKey });

const planned = (build, source) => () =>
  planOf(
    of.pipeline("fixture", (p) =>
      build(p.eventHub("readings", { eventTime: (r) => r.at, watermarkDelay: "2m", ...source })),
    ),
  );

export const changes = planned((readings) => {
  const table = byMeter(readings, { partitioned: true }).latest("table", {
    isDelete: (r) => r.n % 7 === 2,
  });
  const copies = table
    .flatMap((r) => Array.from({ length: 20 }, (_, copy) => ({ n: r.n + copy, group: r.n % 2 })))
    .keyBy((row) => row.group);
  const totals = copies.aggregate("retracted", { rows: count(), total: sum(n) });
  const greatest = copies.aggregate("merged", { most: max(n) });
  totals.to(tableSink("Running"));
  totals.to(of.foreachBatch(() => undefined, { takesDeletes: true }));
  totals
    .join("pairs", greatest, { type: "full", emit: "changes" })
    .map(({ key, left, right }) => ({ key, total: left?.total, most: right?.most }))
    .to(tableSink("Pairs"));
  byMeter(readings)
    .window(of.tumbling("10m"))
    .aggregate("minutes", { n: count() }, { emit: "changes" })
    .window(of.tumbling("30m"))
    .aggregate("halves", { total: sum(n) })
    .to(tableSink("Tumbling"));
});

export const order = planned(
  (readings) => {
    const keyed = byMeter(readings);
    const ofEvent = (row) => String(row.n);
    const columns = { total: sum(n), newest: of.last(n) };
    keyed
      .inOrder("ordered")
      .map(({ n }) => ({ n }))
      .to(rowsTo("Unique", ofEvent));
    keyed
      .lag("lagged", { within: "10m" })
      .map(({ event, previous }) => ({ n: event.n, previous: previous?.n }))
      .to(rowsTo("Folded", ofEvent));
    keyed
      .trailing("trailing", columns, { within: "1h" })
      .map(({ event, total, newest }) => ({ n: event.n, total, newest }))
      .to(rowsTo("Running", ofEvent));
    keyed.window(of.sliding("10m")).aggregate("sliding", columns).to(tableSink("Hopping"));
    keyed
      .joinAsOf("priced", keyed.filter((r) => r.n % 4 === 0).latest("prices"))
      .map(({ event, row }) => ({ n: event.n, price: row?.n }))
      .to(rowsTo("Pairs", ofEvent));
  },
  { eventTime: (r) => new Date(r.at).toISOString().replace("Z", `${100 + r.n}Z`) },
);

export const decimals = planned((readings) => {
  const amount = (reading) => Decimal.from(`9876543210987654${reading.n}.10`);
  readings
    .map((reading) => ({ rate: Decimal.from(`${reading.n % 3}.50`), amount: amount(reading) }))
    .keyBy((row) => row.rate)
    .aggregate("money", { total: sum((row) => row.amount), most: max((row) => row.amount) })
    .to(tableSink("Running"));
});

export const lateness = planned((readings) => {
  const keyed = byMeter(readings);
  const late = { lateness: "15m" };
  const events = { events: count() };
  keyed.window(of.tumbling("10m")).aggregate("windows", events, late).to(tableSink("Tumbling"));
  keyed
    .window(of.tumbling("1mo", { timeZone: () => "Asia/Tokyo" }))
    .aggregate("months", events, late)
    .to(tableSink("Hopping"));
  keyed
    .window(of.session("5m", { maxDuration: "20m" }))
    .aggregate("sessions", events, { ...late, emit: "changes" })
    .filter((row) => row.events > 4)
    .to(of.foreachBatch(() => undefined, { takesDeletes: true }))
    .aggregate("long sessions", events)
    .to(tableSink("Sessions"));
  keyed.dedupe("unique", { within: "7m", ...late }).to(tableSink("Unique"));
  keyed
    .join("pairs", keyed, { between: ["1m", "4m"], type: "left", ...late })
    .map(({ left, right }) => ({ id: `${left.n}+${right?.n}` }))
    .to(rowsTo("Pairs", (row) => row.id));
});
