// What docs/coming-from-spark.md says onceflow does, where no step's own tests show it.
import { foreachBatch, last, percentile, pipeline, sum, tumbling } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";

const timeOf = (clock) => new Date(`2026-03-02T${clock}Z`);
const clockOf = (time) => time.toISOString().slice(11, -1);
const at = (...clocks) => clocks.map((at) => ({ at }));

async function runOf(build, events, { batchSize, watermarkDelay } = {}) {
  const app = pipeline("app", (p) => {
    const source = p.eventHub("in", { eventTime: (e) => timeOf(e.at), watermarkDelay });
    build(source.keyBy(() => "all")).to(foreachBatch(() => undefined));
  });
  const run = testPipeline(app, { batchSize, now: timeOf("23:00") });
  await run.deliver(events);
  await run.finish();
  return run;
}

test.each([1, 1000])("dedupe and lateness go by each event, in batches of %i", async (size) => {
  const run = await runOf(
    (events) => events.dedupe("d", { within: "10m" }),
    at("10:00", "10:10", "10:11", "12:00", "11:00"),
    { batchSize: size },
  );
  expect([run.rows(), run.lateEvents()]).toEqual([at("10:00", "10:11", "12:00"), at("11:00")]);
});

test("last skips a null unless it takes the whole event, and a median interpolates", async () => {
  const value = (e) => e.value;
  const columns = { value: last(value), event: last(), median: percentile(value, 0.5) };
  const run = await runOf(
    (events) => events.aggregate("a", columns),
    [
      { at: "10:02", value: null },
      { at: "10:01", value: 2 },
      { at: "10:00", value: 1 },
    ],
  );
  expect(run.rows()).toMatchObject([{ value: 2, event: { value: null }, median: 1.5 }]);
});

test.each([
  [undefined, [2 + 4, "10:59:59.999"], [8, "11:59:59.999"]],
  ["1ms", [2, "10:00:00.000"], [4 + 8, "11:00:00.000"]],
])("events on the hour, and the rows' times, with the offset %s", async (offset, ...rows) => {
  const run = await runOf(
    (events) =>
      events
        .window(tumbling("1h", { offset }))
        .aggregate("w", { n: sum((e) => e.n) })
        .map(({ n }, { eventTime }) => [n, clockOf(eventTime)]),
    ["10:00", "10:00:00.001", "11:00"].map((at, i) => ({ at, n: 2 << i })),
  );
  expect(run.rows()).toEqual(rows);
});

test("where counts boundaries as DATEDIFF does, and an unmatched row keeps its time", async () => {
  const minuteOf = (e) => Math.floor(timeOf(e.at) / 60_000);
  const side = (events, isLeft) => events.filter((e) => Boolean(e.isLeft) === isLeft);
  const run = await runOf(
    (events) =>
      side(events, true)
        .join("j", side(events, false), {
          type: "left",
          between: ["-1m", "1m"],
          where: (left, right) => minuteOf(right) - minuteOf(left) === 0,
        })
        .map(({ left, right }, { eventTime }) => [left.at, right?.at, clockOf(eventTime)]),
    [{ at: "10:00:59", isLeft: true }, { at: "10:01:00" }, { at: "10:01:59", isLeft: true }],
  );
  expect(run.rows().sort()).toEqual([
    ["10:00:59", undefined, "10:00:59.000"],
    ["10:01:59", "10:01:00", "10:01:59.000"],
  ]);
});

test("lag finds the first event of each interval, as ISFIRST does", async () => {
  const hourOf = (e) => e?.at.slice(0, 2);
  const run = await runOf(
    (events) =>
      events
        .lag("l", { within: "1h" })
        .filter(({ event, previous }) => hourOf(event) !== hourOf(previous))
        .map(({ event }) => event),
    at("10:50", "10:10", "11:05", "11:55", "14:30"),
    { watermarkDelay: "1h" },
  );
  expect(run.rows()).toEqual(at("10:10", "11:05", "14:30"));
});
