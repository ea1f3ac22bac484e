import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import deviceTelemetry from "../../functions/device-telemetry.js";

const at = (time) => new Date(`2026-01-31T${time}:00Z`);
const reading = (deviceId, time, celsius = 20) => ({ deviceId, time: at(time), celsius });

test("temperatures are summed up per device and five minutes", async () => {
  const run = testPipeline(deviceTelemetry, { now: at("06:05") });
  await run.deliver([
    reading("d1", "06:00", 20),
    reading("d1", "06:04", 23),
    reading("d1", "06:05", 9),
  ]);
  await run.advance("2m");
  expect(run.rows("table:Temperatures")).toEqual([
    {
      key: "d1",
      windowStart: at("06:00"),
      windowEnd: at("06:05"),
      readings: 2,
      average: 21.5,
      highest: 23,
    },
  ]);
});

test("each silence raises one alarm, even when no device speaks and the process crashes", async () => {
  const run = testPipeline(deviceTelemetry, { now: at("06:01") });
  await run.deliver([reading("d1", "06:01"), reading("d1", "06:00")]);
  await run.advance("9m");
  expect(run.rows("table:SilenceAlarms")).toEqual([]);

  run.crashOnce("after-sink-write");
  await run.advance("20m");
  await run.deliver([reading("d1", "06:30")]);
  await run.advance("15m");
  expect(run.crashes).toBe(1);
  expect(run.rows("table:SilenceAlarms")).toEqual([
    { deviceId: "d1", silentSince: at("06:01") },
    { deviceId: "d1", silentSince: at("06:30") },
  ]);
});

test("a backlog raises alarms only for silences that happened", async () => {
  const run = testPipeline(deviceTelemetry, { now: at("09:00") });
  const steady = ["06:00", "06:08", "06:16", "06:24"].map((time) => reading("steady", time));
  await run.deliver([reading("quiet", "06:00"), ...steady]);
  expect(run.rows("table:SilenceAlarms")).toEqual([
    { deviceId: "quiet", silentSince: at("06:00") },
  ]);
});

test("a silence counts even if the reading that ends it is the next event of all", async () => {
  const run = testPipeline(deviceTelemetry, { now: at("09:00") });
  await run.deliver([reading("d1", "06:00"), reading("d1", "07:00")]);
  expect(run.rows("table:SilenceAlarms")).toEqual([{ deviceId: "d1", silentSince: at("06:00") }]);
});
