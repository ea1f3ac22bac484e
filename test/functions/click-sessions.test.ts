import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import clickSessions from "../../functions/click-sessions.js";

const at = (time) => new Date(`2026-01-31T${time}:00Z`);
const click = (userId, time, page) => ({ userId, time: at(time), page });

test("a visit is written once, half an hour after its last click", async () => {
  const run = testPipeline(clickSessions, { now: at("06:20"), partitions: 2 });
  await run.deliver([
    click("u1", "06:01", "/shop"),
    click("u2", "06:01", "/help"),
    click("u1", "06:00", "/"),
    click("u1", "06:20", "/shop"),
  ]);
  await run.advance("20m");
  expect(run.rows()).toMatchObject([{ key: "u2", clicks: 1 }]);

  await run.restartAndRedeliver();
  await run.advance("20m");
  await run.deliver([click("u1", "07:00", "/cart")]);
  await run.finish();
  expect(run.rows().slice(1)).toEqual([
    {
      key: "u1",
      windowStart: at("06:00"),
      windowEnd: at("06:50"),
      clicks: 3,
      pages: 2,
      entryPage: "/",
      exitPage: "/shop",
    },
    {
      key: "u1",
      windowStart: at("07:00"),
      windowEnd: at("07:30"),
      clicks: 1,
      pages: 1,
      entryPage: "/cart",
      exitPage: "/cart",
    },
  ]);
  expect(run.deadLetters()).toEqual([]);
});
