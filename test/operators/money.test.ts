import {
  blobReference,
  Decimal,
  eventHubSink,
  foreachBatch,
  max,
  pipeline,
  sum,
  tableSink,
} from "onceflow";
import { crashPoints, testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import { z } from "zod";
import { findState } from "../../src/cli/operate/inspect/state.js";
import { redrive } from "../../src/engine/repair/redrive.js";
import { Dashboard } from "../../src/monitor/dashboard/dashboard.js";
import { toPlainJson } from "../../src/values/plain-json.js";
import { put, run, toolOn, World } from "../cli/operate/world.js";
import { MINUTE, monitored } from "../monitor/harness.js";
import { Driver, range } from "./process/driver.js";

const d = Decimal.from;
const LARGE = "98765432109876543.21";
const schema = z.object({ rate: z.string().transform(d), amount: z.string().transform(d) });
const EVENTS = [
  { rate: "0.250", amount: LARGE },
  { rate: "0.25", amount: "0.01" },
  { rate: "0.25", amount: "0.10" },
];
const TOTAL = { key: d("0.25"), total: d("98765432109876543.32"), most: d(LARGE) };

const totals = (sink, select = (event) => event.amount) =>
  pipeline("app", (p) =>
    p
      .eventHub("in", { schema })
      .keyBy((event) => event.rate)
      .aggregate("totals", { total: sum(select), most: max(select) })
      .to(sink),
  );

test.each(crashPoints)("a total is exact across a shuffle and a crash %s", async (point) => {
  let last;
  const sink = foreachBatch((rows) => (last = rows.at(-1).value));
  const kit = testPipeline(totals(sink), { partitions: 2, batchSize: 1, snapshotEvery: 1 });
  kit.crashOnce(point, { skip: 1 });
  for (const event of EVENTS) await kit.deliver([event]);
  await kit.restartAndRedeliver();
  expect(kit.rows()).toStrictEqual([TOTAL]);
  expect(last).toStrictEqual(TOTAL);
});

test("a dead letter keeps its decimals for a redrive, and state shows them", async () => {
  const world = new World({ partitions: 1 });
  put(world, EVENTS);
  const broken = totals(tableSink("Totals"), () => "text");
  await run(world, broken);

  const fixed = totals(tableSink("Totals"));
  await redrive(toolOn(world, fixed), {}, expect.unreachable);
  await run(world, fixed);
  const { rows } = await findState(toolOn(world, fixed), {
    step: "totals",
    key: "0.250",
    limit: 9,
  });
  expect(rows.map(({ row }) => toPlainJson(row))).toEqual([
    `{"key":0.25,"total":98765432109876543.32,"most":${LARGE}}`,
  ]);
});

test("text that is no decimal, and an operator on one, make dead letters", async () => {
  const select = ({ amount }) => (amount.equals(0) ? amount + amount : amount.divide(0, 2));
  const kit = testPipeline(totals(tableSink("Totals"), select));
  await kit.deliver(["1e999999999", "0", "1"].map((amount) => ({ rate: "1", amount })));
  expect(kit.deadLetters()).toMatchObject([
    { reason: expect.stringContaining("at most 1000 digits") },
    { code: "CALLBACK_THREW", reason: expect.stringContaining("does not work with operators") },
    { code: "BAD_VALUE", reason: expect.stringContaining("divided by zero") },
  ]);
});

test("where every number is a decimal, one still serves as a time and finds a reference row", async () => {
  const names = blobReference("data", "names.json", { key: (row) => ["id", row.id] });
  const app = pipeline("app", (p) =>
    p
      .eventHub("in", { decimals: true, eventTime: (event) => event.at })
      .lookup(
        names,
        (event) => ["id", event.id],
        (_, row) => row?.name ?? null,
      )
      .map((name, { eventTime }) => [name, eventTime.getTime()])
      .to(foreachBatch(() => {})),
  );
  const kit = testPipeline(app);
  await kit.putBlob("data", "names.json", '[{"id":7,"name":"a"},{"id":0.1,"name":"b"}]');
  await kit.deliver([
    '{"id":7.0,"at":1700000000}',
    '{"id":0.10,"at":1700000000.123999999999}',
    '{"id":0.10000000000000000001,"at":1700000000123999999}',
  ]);
  expect(kit.rows()).toEqual([
    ["a", 1700000000000],
    ["b", 1700000000123],
    [null, 1700000000123],
  ]);
});

test("the dashboard shows every digit of a dead letter", async () => {
  const build = (events, sink) => events.map(() => JSON.parse("{")).to(sink);
  const world = monitored({ build, source: { schema } });
  await world.send([EVENTS[0]]);
  await world.pass(MINUTE);
  const { body } = await new Dashboard([world.plan], world.services).respond(undefined);
  expect(body).toContain(LARGE);
});

test("a hub gets a number with every digit, and equal keys go to one partition", async () => {
  const world = new World({ partitions: 8 });
  const spellings = range(8).map((zeros) => `0.25${"0".repeat(zeros)}`);
  put(
    world,
    spellings.map((rate) => ({ rate, amount: LARGE })),
  );
  const sink = eventHubSink("out", {
    partitionKey: (row) => [row.rate],
    properties: (row) => ({ amount: row.amount }),
  });
  await run(
    world,
    pipeline("app", (p) => p.eventHub("in", { schema }).to(sink)),
  );
  const hub = world.services.hub("out");
  const events = hub.partitions.map((id) => hub.events(id)).find(({ length }) => length > 0);
  expect(events.map(({ body, properties }) => [String(body), properties.amount])).toEqual(
    spellings.map((rate) => [`{"rate":${rate},"amount":${LARGE}}`, LARGE]),
  );
});

test("a long list of decimals in process state is paged, so a change logs little", () => {
  const driver = new Driver({
    initial: () => range(3000).map((n) => new Decimal(BigInt(n), 2)),
    onEvent(_, key) {
      key.state.push(key.state.at(-1).add("0.01"));
      return [key.state.at(-1)];
    },
  });
  driver.batch([{}, {}]);
  const whole = driver.loggedCharacters;
  driver.batch([{}]);
  expect(driver.results.map(({ row }) => row)).toStrictEqual(["30.00", "30.01", "30.02"].map(d));
  expect(driver.loggedCharacters - whole).toBeLessThan(whole / 4);
});

test("structuredClone makes a plain object of a decimal, from which it can be made again", () => {
  const copy = structuredClone(d("12.30"));
  expect(copy).toStrictEqual({ units: 1230n, scale: 2 });
  expect(new Decimal(copy.units, copy.scale)).toStrictEqual(d("12.30"));
});
