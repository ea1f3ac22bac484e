import { count, foreachBatch, pipeline, tumbling } from "onceflow";
import { describe, expect, test } from "vitest";
import { findState } from "../../src/cli/operate/inspect/state.js";
import { START_MS, World } from "./world.js";

/**
 * Deploys pipelines one after another. Each registers by running partition 0, while partition 1
 * stays quiet until a test wakes it.
 */
class Site {
  world = new World({ partitions: 2 });
  /** The latest row of each step. */
  rows = {};

  constructor({ partitioned = true } = {}) {
    this.partitioned = partitioned;
  }

  /** `steps` gives, by name, how much each event adds to a fold, or else a function of the stream. */
  async deploy(steps, options) {
    const build = (p) => {
      const keyed = p.eventHub("in").keyBy(() => "k", { partitioned: this.partitioned });
      const named = Object.entries(steps).map(([name, step]) =>
        (typeof step === "number" ? adding(step) : step)(keyed, name).map((row) => [name, row]),
      );
      const keep = (rows, { isReplay }) => {
        for (const { value } of isReplay ? [] : rows) this.rows[value[0]] = value[1].value;
      };
      named.reduce((a, b) => a.union(b)).to(foreachBatch(keep));
    };
    this.instance = this.world.instance(pipeline("app", build, options));
    await this.instance.runtime.drain({ stage: "in", partition: "0" });
  }

  async send() {
    this.world.send(1, { partition: "1" });
    await this.instance.runtime.drain({ stage: "in", partition: "1" });
  }

  async wake() {
    this.rows = {};
    await this.send();
    for (const partition of this.partitioned ? [] : ["0", "1"]) {
      await this.instance.runtime.drain({ stage: "shuffle-1", partition });
    }
    return this.rows;
  }
}

const adding = (amount, options) => (keyed, name) =>
  keyed.fold(name, 0, (total) => total + amount, options);
const counting = (keyed, name) => keyed.aggregate(name, { value: count() });

async function started(options) {
  const site = new Site(options);
  await site.deploy({ a: 10, b: 200 });
  await site.wake();
  return site;
}

describe.each([true, false])("a shard that misses deployments, partitioned: %s", (partitioned) => {
  test("starts a step empty that was discarded and added again", async () => {
    const site = await started({ partitioned });
    await site.deploy({ b: 1 }, { discard: ["a"] });
    await site.deploy({ a: 1, b: 1 });
    expect(await site.wake()).toEqual({ a: 1, b: 201 });
  });

  test("does so even if it came back as another kind of step", async () => {
    const site = await started({ partitioned });
    await site.deploy({ b: 1 }, { discard: ["a"] });
    await site.deploy({ a: counting, b: 1 });
    expect(await site.wake()).toEqual({ a: 1, b: 201 });
  });

  test("follows a step through two renames", async () => {
    const site = await started({ partitioned });
    await site.deploy({ c: 1, b: 1 }, { renamed: { a: "c" } });
    await site.deploy({ d: 1, b: 1 }, { renamed: { c: "d" } });
    expect(await site.wake()).toEqual({ d: 11, b: 201 });
  });

  test("tells a renamed step from a new one with its old name", async () => {
    const site = await started({ partitioned });
    await site.deploy({ c: 1, b: 1 }, { renamed: { a: "c" } });
    await site.deploy({ a: 1, b: 1, c: 1 });
    expect(await site.wake()).toEqual({ a: 1, b: 201, c: 11 });
  });

  test("follows two steps that have swapped names", async () => {
    const site = await started({ partitioned });
    await site.deploy({ c: 1, b: 1 }, { renamed: { a: "c" } });
    await site.deploy({ c: 1, a: 1 }, { renamed: { b: "a" } });
    await site.deploy({ b: 1, a: 1 }, { renamed: { c: "b" } });
    expect(await site.wake()).toEqual({ a: 201, b: 11 });
  });

  test("keeps the state of a step that came back before the shard's last upgrade", async () => {
    const site = await started({ partitioned });
    await site.deploy({ b: 1 }, { discard: ["a"] });
    await site.deploy({ a: 1, b: 1 });
    await site.wake();
    await site.deploy({ a: 1, b: 1, c: 1 });
    expect(await site.wake()).toEqual({ a: 2, b: 202, c: 1 });
  });

  test("gives migrate the version that it has, and refuses one that does not look at it", async () => {
    const site = await started({ partitioned });
    const at = (version, migrate) => site.deploy({ a: adding(1, { version, migrate }), b: 1 });
    await at(2, (euros) => euros * 100);
    await at(3, (cents) => cents * 10);
    await expect(site.wake()).rejects.toThrow(/PLAN_CHANGED.*"a".*version 1.*fromVersion/);
    await at(3, (stored, from) => stored * (from === 1 ? 1000 : 10));
    expect(await site.wake()).toEqual({ a: 10_002, b: 202 });
  });
});

test("a version may still jump by several in one deployment", async () => {
  const site = await started();
  await site.deploy({ a: adding(1, { version: 5, migrate: (euros) => euros * 100 }), b: 1 });
  expect(await site.wake()).toEqual({ a: 1001, b: 201 });
});

test("state shows a quiet shard's cells under the name that they have now", async () => {
  const site = await started();
  await site.deploy({ c: 1, b: 1 }, { renamed: { a: "c" } });
  await site.deploy({ a: 1, b: 1, c: 1 });
  const context = { plan: site.instance.plan, store: site.world.store, limits: {} };
  const shown = async (step) => (await findState(context, { step, limit: 10 })).rows;
  expect(await shown("a")).toEqual([]);
  expect(await shown("c")).toMatchObject([{ row: { value: 10 } }]);
});

describe("records that wait in the shuffle hub through deployments", () => {
  async function inFlight() {
    const site = await started({ partitioned: false });
    await site.send();
    return site;
  }

  test("do not reach a step that was discarded and added again", async () => {
    const site = await inFlight();
    await site.deploy({ b: 1 }, { discard: ["a"] });
    await site.deploy({ a: 1, b: 1 });
    expect(await site.wake()).toEqual({ a: 1, b: 202 });
  });

  test("follow their step through two renames, and not its old name", async () => {
    const site = await inFlight();
    await site.deploy({ c: 1, b: 1 }, { renamed: { a: "c" } });
    await site.deploy({ d: 1, b: 1 }, { renamed: { c: "d" } });
    await site.deploy({ a: 1, b: 1, d: 1 });
    expect(await site.wake()).toEqual({ a: 1, b: 202, d: 12 });
  });

  test("are not taken by old code for its own step of the same name", async () => {
    const site = await started({ partitioned: false });
    const old = site.instance;
    await site.deploy({ b: 1 }, { discard: ["a"] });
    await site.deploy({ a: 1, b: 1, c: 1 });
    await site.deploy({ a: 1, b: 1 }, { discard: ["c"] });
    await site.send();
    // The old instance still trusts the manifest that it read before.
    for (const partition of ["0", "1"]) await old.runtime.drain({ stage: "shuffle-1", partition });
    // It has found that its plan is the latest again, and so has added its own 10 to the new "a".
    expect(await site.wake()).toEqual({ a: 11, b: 401 });
  });
});

describe("rows that wait in the log through deployments", () => {
  async function undelivered() {
    const world = new World({ partitions: 2 });
    const written = {};
    const start = (names, options, isDown = false) => {
      const sinkOf = (name) =>
        foreachBatch(
          (rows) => {
            if (isDown) throw new Error("down");
            written[name] = (written[name] ?? 0) + rows.length;
          },
          { name },
        );
      const build = (p) => {
        const events = p.eventHub("in");
        for (const name of names) events.to(sinkOf(name));
      };
      const { runtime } = world.instance(pipeline("app", build, options));
      return (partition) => runtime.drain({ stage: "in", partition });
    };
    world.send(3, { partition: "1" });
    await expect(start(["a"], {}, true)("1")).rejects.toThrow(/SINK_FAILED.*down/);
    return { written, start };
  }

  test("do not reach a sink that was discarded and added again", async () => {
    const { written, start } = await undelivered();
    await start(["b"], { discard: ["a"] })("0");
    await start(["a", "b"])("1");
    expect(written).toEqual({});
  });

  test("follow their sink through two renames, and not its old name", async () => {
    const { written, start } = await undelivered();
    await start(["b"], { renamed: { a: "b" } })("0");
    await start(["c"], { renamed: { b: "c" } })("0");
    await start(["a", "c"])("1");
    expect(written).toEqual({ c: 3 });
  });
});

describe("a deployment while a step's windows are half fired", () => {
  async function halfFired() {
    const world = new World();
    const closed = new Set();
    const drain = (name, options, isDown = false) => {
      const sink = foreachBatch((rows) => {
        if (isDown) throw new Error("down");
        for (const { value } of rows) closed.add(value.key);
      });
      const build = (p) =>
        p
          .eventHub("in", { eventTime: (e) => e.at, watermarkDelay: 0 })
          .keyBy((e) => e.n, { partitioned: true })
          .window(tumbling("1m"))
          .aggregate(name, { events: count() })
          .to(sink);
      const app = pipeline("app", build, { maxStepBytes: 2000, ...options });
      return world.instance(app).runtime.drain({ stage: "in", partition: "0" });
    };
    world.send(100, { at: START_MS - 600_000 });
    await drain("a");
    world.send(1, { at: START_MS });
    await expect(drain("a", {}, true)).rejects.toThrow(/SINK_FAILED.*down/);
    expect((await world.records()).at(-1).head.unfinished).toEqual(["a"]);
    const upgrade = async () => (await world.records()).find(({ kind }) => kind === "upgrade");
    return { closed, drain, upgrade };
  }

  test("fires the rest under the step's new name", async () => {
    const { closed, drain, upgrade } = await halfFired();
    await drain("b", { renamed: { a: "b" } });
    expect([(await upgrade()).head.unfinished, closed.size]).toEqual([["b"], 100]);
  });

  test("fires no more if the step is discarded", async () => {
    const { closed, drain, upgrade } = await halfFired();
    await drain("b", { discard: ["a"] });
    expect((await upgrade()).head.unfinished).toEqual([]);
    expect(closed.size).toBeLessThan(100);
  });
});
