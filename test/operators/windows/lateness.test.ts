import { aggregator, count, pipeline, session, sum, tumbling } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { at, lettersOf, NOON } from "../../support/stories.js";

const secondOf = (time) => (time - NOON) / 1000;

/** `sent` lists the rows that reach the sink, as `start-end=count`, or `-start-end` for a delete. */
function job(windows, options, { columns = { n: count() }, source, ...kit } = {}) {
  const sent = [];
  const shapes = [];
  const text = ({ value, isDelete }) => {
    const span = `${secondOf(value.windowStart)}-${secondOf(value.windowEnd)}`;
    return isDelete ? `-${span}` : `${span}=${value.n}`;
  };
  const sink = {
    name: "out",
    takesDeletes: true,
    check: ({ emit }) => void shapes.push(emit),
    // A write can be repeated after a restart, and `prepare` is not.
    open: () => ({ prepare: (rows) => sent.push(...rows.map(text)), write: async () => undefined }),
  };
  const app = (given) =>
    pipeline("app", (p) => {
      p.eventHub("in", { eventTime: (e) => at(e.t), maxEarly: "1d", ...source })
        .keyBy(() => "a")
        .window(windows)
        .aggregate("w", columns, given)
        .to(sink);
    });
  const run = testPipeline(app(options), { now: NOON, ...kit });
  return {
    run,
    shapes,
    deploy: (given) => run.restart(app(given)),
    late: () => run.lateEvents().map(({ t }) => t),
    async send(...seconds) {
      await run.deliver(seconds.map((t) => ({ t })));
      return sent.splice(0);
    },
  };
}

describe("a fixed window with lateness", () => {
  test("gives its row as it closes, and again under the same identity", async () => {
    const { send, run, late, shapes } = job(tumbling("10s"), { lateness: "30s" });
    expect(shapes).toEqual(["update"]);
    expect(await send(1, 2)).toEqual([]);
    expect(await send(25)).toEqual(["0-10=2"]);
    expect(await send(3, 4, 26)).toEqual(["0-10=4"]);
    expect(await send(15)).toEqual(["10-20=1"]);
    expect(await send(39.999, 5)).toEqual(["20-30=2", "0-10=5"]);
    expect(await send(40, 6)).toEqual(["30-40=1"]);
    expect(late()).toEqual([6]);
    expect(run.deadLetters()[0].reason).toContain("beyond the step's lateness");
    expect(run.rows().map(({ n }) => n)).toEqual(expect.arrayContaining([5, 1, 2, 1]));
    expect(run.rows()).toHaveLength(4);
  });

  test("closes in a quiet spell, and is still corrected after it", async () => {
    const { send, run } = job(tumbling("10s"), { lateness: "1h" }, { partitions: 2 });
    await send(1);
    await run.advance("5m");
    expect(await send()).toEqual(["0-10=1"]);
    expect(await send(2)).toEqual(["0-10=2"]);
  });

  test("keeps open windows when it is added, and never begins a dropped one again", async () => {
    const { send, deploy, late, run } = job(tumbling("10s"), {});
    expect(await send(1, 2, 11)).toEqual(["0-10=2"]);
    deploy({ lateness: "1h" });
    expect(await send(3, 12, 21)).toEqual(["10-20=2"]);
    run.restart();
    expect(await send(4, 13)).toEqual(["10-20=3"]);
    expect(late()).toEqual([3, 4]);
    expect(run.deadLetters()[0].reason).toContain("before lateness was raised");
  });

  test("can be raised, lowered and taken away, and no row comes without cause", async () => {
    const { send, deploy, late } = job(tumbling("10s"), { lateness: "10s" });
    expect(await send(1, 11, 21)).toEqual(["0-10=1", "10-20=1"]);
    deploy({ lateness: "1h" });
    expect(await send(41, 2, 12)).toEqual(["20-30=1", "10-20=2"]);
    deploy({ lateness: "15s" });
    expect(await send(13, 22)).toEqual(["20-30=2"]);
    deploy({});
    expect(await send(23, 42)).toEqual([]);
    deploy({ lateness: "1h" });
    expect(await send(24, 31, 51)).toEqual(["40-50=2"]);
    expect(late()).toEqual([2, 13, 23, 24, 31]);
  });

  test("goes through a migration", async () => {
    const { send, deploy } = job(tumbling("10s"), { lateness: "1m" });
    await send(1, 11);
    deploy({ lateness: "1m", version: 2, migrate: ({ n }) => ({ n: n + 100 }) });
    expect(await send(2)).toEqual(["0-10=102"]);
  });
});

describe("sessions", () => {
  test("that grow or join delete their old rows", async () => {
    const { send, late } = job(session("10s"), { emit: "changes", lateness: "1m" });
    expect(await send(0, 2)).toEqual(["0-12=2"]);
    expect(await send(1)).toEqual(["0-12=3"]);
    expect(await send(20, 50)).toEqual(["20-30=1", "50-60=1"]);
    expect(await send(11)).toEqual(["-20-30", "-0-12", "0-30=5"]);
    expect(await send(90, 29.999, 30)).toEqual(["-0-30", "90-100=1", "0-40=6"]);
    expect(late()).toEqual([29.999]);
  });

  test("never begin again beside one that was forgotten before lateness was raised", async () => {
    const { send, deploy, late } = job(session("10s"), { emit: "changes" });
    await send(0, 30);
    deploy({ emit: "changes", lateness: "1h" });
    expect(await send(5, 100, 35)).toEqual(["-30-40", "100-110=1", "30-45=2"]);
    expect(late()).toEqual([5]);
  });

  const capped = session("10s", { maxDuration: "20s" });
  const patient = { source: { watermarkDelay: "1h" } };

  test("are all cut anew when an earlier event moves the first one's limit", async () => {
    const { send } = job(capped, { emit: "changes" }, patient);
    expect(await send(10, 20, 25, 30, 40, 45, 50)).toEqual(["10-30=3", "30-50=3", "50-60=1"]);
    expect((await send(3)).sort()).toEqual(
      ["-10-30", "-30-50", "-50-60", "3-23=3", "25-45=3", "45-60=2"].sort(),
    );
  });

  test("are cut anew from migrated parts", async () => {
    const { send, deploy, run } = job(capped, {}, patient);
    await send(10, 20, 25);
    deploy({ version: 2, migrate: ({ n }) => ({ n: n * 10 }) });
    await send(3);
    await run.finish();
    expect(await send()).toEqual(["3-23=21", "25-35=10"]);
  });

  test("stay as they were if the event that would cut them is refused", async () => {
    const ids = aggregator({
      initial: () => [],
      add: (list, { t }) => (list.push(t), t === 4 ? list.missing.field : list),
      merge: (earlier, later) => [...earlier, ...later],
    });
    const columns = { n: ids, checked: sum(({ t }) => (t === 3 ? "text" : t)) };
    const { send, run } = job(capped, {}, { ...patient, columns });
    await send(10, 20, 25, 3, 4, 9);
    await run.finish();
    expect(await send()).toEqual(["9-29=10,20,25,9"]);
    expect(lettersOf(run)).toEqual(["w BAD_VALUE", "w CALLBACK_THREW"]);
  });
});

test.each([
  [session("1m"), { lateness: "1h" }, 'use emit: "changes" or "complete"'],
  [tumbling("1m"), { lateness: "1h", emit: "append" }, "Leave emit out"],
  [tumbling("1m"), { lateness: "1 hour" }, "not a duration"],
])("a step that cannot keep its promise is refused (%#)", (windows, options, message) => {
  expect(() => job(windows, options)).toThrow(message);
});

test("corrected rows cannot be counted again", () => {
  const build = (p) =>
    p
      .eventHub("in")
      .window(tumbling("1m"))
      .aggregate("minutes", { n: count() }, { lateness: "1h" })
      .aggregate("all", { n: count() });
  expect(() => pipeline("app", build)).toThrow("repeats a row");
});
