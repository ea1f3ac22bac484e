import { expect, test } from "vitest";
import { z } from "zod";
import { Decimal, foreachBatch, pipeline } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { source } from "./support.js";

const T = Date.parse("2026-03-02T10:00:00Z");
const change = (op, row, source = { ts_ms: T }) => ({
  before: op === "d" ? row : null,
  after: op === "d" ? null : row,
  source,
  op,
  ts_ms: T + 9000,
});
const wrapped = (payload, fields = []) => ({
  schema: { type: "struct", fields: ["before", "after"].map((field) => ({ field, fields })) },
  payload,
});

async function delivered(events, options = {}) {
  const app = pipeline("cdc", (p) => {
    p.eventHub("in", { format: "debezium", ...options })
      .map((row, { isDelete, eventTime }) => [row, Boolean(isDelete), eventTime.getTime() - T])
      .to(foreachBatch(() => {}));
  });
  const kit = testPipeline(app, { now: new Date(T + 60_000) });
  await kit.deliver(events);
  return { rows: kit.rows(), reasons: kit.deadLetters().map(({ reason }) => reason) };
}

test.each([
  ["bare", (payload) => payload],
  ["wrapped", wrapped],
])("%s changes give rows at their own times, and other messages give nothing", async (_, wrap) => {
  const messages = [
    change("r", { id: 1 }),
    change("c", { id: 2 }, { ts_ms: T + 1 }),
    change("u", { id: 2 }, {}),
    change("d", { id: 2 }, { ts_ms: T + 2 }),
    null,
    { ts_ms: T },
    { source: {}, databaseName: "shop", ddl: "ALTER TABLE", tableChanges: [] },
    { status: "BEGIN", id: "7", event_count: null },
    { op: "m", source: {}, message: {} },
  ];
  expect(await delivered([...messages.map((message) => wrap(message)), ""])).toEqual({
    rows: [
      [{ id: 1 }, false, 0],
      [{ id: 2 }, false, 1],
      [{ id: 2 }, false, 9000],
      [{ id: 2 }, true, 2],
    ],
    reasons: [],
  });
});

test.each([
  [change("t", null), "truncated"],
  [change("d", null), 'no row in "before"'],
  [{ id: 1, __deleted: "true" }, "ExtractNewRecordState"],
  [{ id: 1, ts_ms: T }, "not a Debezium change"],
  [change("x", {}), "not a Debezium change"],
])("%j is a dead letter", async (message, words) => {
  expect(await delivered([message])).toEqual({
    rows: [],
    reasons: [expect.stringContaining(words)],
  });
});

test("a delete that holds only its key passes the schema, with the key converted", async () => {
  const schema = z.object({ id: z.coerce.string(), email: z.email(), at: z.string() });
  const bare = { id: 7, email: "", at: null, extra: 1 };
  const { rows, reasons } = await delivered([change("d", bare), change("u", bare)], { schema });
  expect(rows).toEqual([[{ id: "7", email: "", at: null }, true, 0]]);
  expect(reasons).toEqual([expect.stringContaining("email")]);

  const throwing = z.any().transform((row) => row.at.length);
  expect((await delivered([change("d", bare)], { schema: throwing })).rows).toEqual([
    [bare, true, 0],
  ]);
});

test("eventTime dates a change, unless it is a delete that lacks the column", async () => {
  const events = [change("u", { at: T - 5 }), ...[T - 5, null, 0].map((at) => change("d", { at }))];
  const { rows } = await delivered(events, { eventTime: (row) => row.at });
  expect(rows.map(([, , ms]) => ms)).toEqual([-5, -5, 0, 0]);
});

test("eventTime may give a time that was read as a decimal", async () => {
  const options = { decimals: true, eventTime: (row) => row.at };
  const { rows } = await delivered([change("c", { at: T - 5 })], options);
  expect(rows).toEqual([[{ at: Decimal.from(T - 5) }, false, -5]]);
});

test("the finest time that is given counts", () => {
  const { read } = source({ format: "debezium" });
  const at = (times) => read(`{"op":"c","after":{},"source":{"ts_ms":${T},${times}}}`)[0];
  expect(at(`"ts_us":${T}400`)).toMatchObject({ timeMs: T, finerNs: 400_000 });
  expect(at(`"ts_us":${T}400,"ts_ns":${T}400001`)).toMatchObject({ timeMs: T, finerNs: 400_001 });
});

test("columns are decoded as the envelope's schema says", () => {
  const money = { name: "org.apache.kafka.connect.data.Decimal", parameters: { scale: "2" } };
  const time = (name) => ({ name: `io.debezium.time.${name}` });
  const big = Buffer.from(`00${9876543210987654321n.toString(16)}`, "hex").toString("base64");
  const columns = {
    total: [money, big, Decimal.from("98765432109876543.21")],
    refund: [money, "/5I=", -1.1],
    numeric: [money, 1.5, 1.5],
    none: [money, null, null],
    rate: [{ name: "io.debezium.data.VariableScaleDecimal" }, { scale: 3, value: "APo=" }, 0.25],
    days: [{ items: time("Date") }, [20513], ["2026-03-01"]],
    at: [time("MicroTimestamp"), 1773494465120400, "2026-03-14T13:21:05.120400"],
    opens: [time("MicroTime"), -90_000_000_000, "-25:00:00.000000"],
    count: [{}, 20513, 20513],
  };
  const entries = Object.entries(columns);
  const part = (index) => Object.fromEntries(entries.map(([name, all]) => [name, all[index]]));
  const body = wrapped(
    change("c", part(1)),
    entries.map(([field, [type]]) => ({ field, ...type })),
  );
  expect(source({ format: "debezium", decimals: ["total"] }).read(body)[0].row).toEqual(part(2));
  const { read, notices } = source({ format: "debezium" });
  read(body, change("u", { text: "__debezium_unavailable_value" }));
  expect(notices).toEqual([
    expect.stringContaining('decimals: ["total"]'),
    expect.stringContaining('column "text" holds Debezium\'s placeholder'),
  ]);
});
