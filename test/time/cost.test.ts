import { count, foreachBatch, pipeline, tumbling } from "onceflow";
import { describe, expect, test } from "vitest";
import { Site } from "./site.js";

function counting(steps, { partitions = 32, options } = {}) {
  const rows = new Map();
  const sink = foreachBatch((batch) => {
    for (const { uid, value } of batch) {
      if (!rows.has(uid)) rows.set(uid, { ...value, atMs: site.world.clock.now() });
    }
  });
  const app = pipeline("app", (p) => steps(p.eventHub("in").keyBy((e) => e.k)).to(sink), options);
  const site = new Site(app, { partitions });
  return { site, rows };
}

const running = (keyed) => keyed.aggregate("totals", { n: count() });
const minutes = (keyed) => keyed.window(tumbling("1m")).aggregate("minutes", { n: count() });
const chunksIn = ({ world }) => {
  const hub = world.services.hub("app-shuffle-1");
  return hub.partitions.flatMap((partition) => hub.events(partition)).length;
};

describe("32 partitions and one event a second", () => {
  /** The host writes a checkpoint after each invocation, so those count too. */
  async function writesPerEvent(site, partitionOf) {
    const each = (second) => site.send("in", partitionOf(second), [{ k: `key ${second}` }]);
    await site.pass(128, each);
    site.takeCalls(/./);
    site.invocations = 0;
    await site.pass(384, each);
    return (site.takeCalls(/^blob\.(append|create|replace)/).length + site.invocations) / 384;
  }
  const routes = {
    "by turns": (second) => second % 32,
    "at random": (second) => Math.floor(Math.abs(Math.sin(second + 1)) * 1e6) % 32,
  };

  test.each(Object.keys(routes))(
    "a running count costs at most 6 writes an event, %s",
    async (how) => {
      const { site, rows } = counting(running);
      expect(await writesPerEvent(site, routes[how])).toBeLessThanOrEqual(6);
      expect(rows.size).toBe(512);
      expect(chunksIn(site)).toBeLessThan(1.1 * 512);
    },
  );

  test.each(Object.keys(routes))("minute windows cost at most 12, %s", async (how) => {
    const { site, rows } = counting(minutes);
    expect(await writesPerEvent(site, routes[how])).toBeLessThanOrEqual(12);
    expect(rows.size).toBeGreaterThan(512 - 150);
    await site.pass(90);
    expect([...rows.values()].reduce((sum, { n }) => sum + n, 0)).toBe(512);
  });

  test("once its windows have closed, an idle pipeline writes nothing and seldom reads", async () => {
    const { site, rows } = counting((keyed) =>
      minutes(keyed)
        .keyBy(() => "all")
        .window(tumbling("1m"))
        .aggregate("all", { n: count() }),
    );
    await site.pass(64, (second) => site.send("in", second % 32, [{ k: `key ${second}` }]));
    await site.pass(600);
    expect(rows.size).toBe(2);
    site.takeCalls(/./);
    await site.pass(1200);
    const calls = site.takeCalls(/^blob/);
    expect(calls.filter((call) => !/^blob\.(read app\/manifest|stat)/.test(call))).toEqual([]);
    // The manifest each minute, and each of 96 logs every ten minutes.
    expect(calls.length).toBeLessThanOrEqual(20 + 96 * 2);
  });
});

test.each([4, 32])(
  "a partition that is always empty delays a busy pipeline of %i by at most two ticks",
  async (partitions) => {
    const { site, rows } = counting(minutes, { partitions });
    await site.pass(330, (second) => {
      for (let partition = 1; partition < partitions; partition++) {
        site.send("in", partition, [{ k: `key ${(second * partition) % 5}` }]);
      }
    });
    const settled = [...rows.values()].filter(
      ({ windowEnd }) => windowEnd > +rows.values().next().value.windowEnd,
    );
    expect(settled).toHaveLength(4 * 5);
    expect(Math.max(...settled.map(({ atMs, windowEnd }) => atMs - windowEnd))).toBeLessThanOrEqual(
      10_000,
    );
  },
);

test("busy partitions that all reach every destination need no news from the logs", async () => {
  const { site, rows } = counting(minutes, { partitions: 4 });
  const keys = Array.from({ length: 40 }, (_, k) => ({ k }));
  const each = () => [0, 1, 2, 3].forEach((partition) => site.send("in", partition, keys));
  await site.pass(60, each);
  site.triggers.calls.length = 0;
  await site.pass(300, each);
  expect(rows.size).toBe(6 * 40);
  // Each shard looks once a minute all the same, for the sake of state that could be freed.
  const looks = site.triggers.calls.filter((call) => /^blob\.stat .*\/log\//.test(call));
  expect(looks.length).toBeLessThanOrEqual(5 * 4 * 4);
  expect(site.triggers.calls.filter((call) => /describePartition/.test(call))).toEqual([]);
});

test("a watermark travels alone only when it passes a window's end", async () => {
  const { site } = counting(minutes, { partitions: 2 });
  await site.pass(150, () => site.send("in", 0, [{ k: "a" }]));
  // The first watermark, and those that pass the two minutes' ends.
  expect(chunksIn(site)).toBe(150 + 3);
});
