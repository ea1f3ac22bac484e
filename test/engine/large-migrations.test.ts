import { foreachBatch, pipeline } from "onceflow";
import { expect, test } from "vitest";
import { CLAIM_LASTS_MS } from "../../src/log/claim.js";
import { findState } from "../../src/cli/operate/inspect/state.js";
import { readManifest } from "../../src/log/manifest.js";
import { encodeBody } from "../../src/log/record-codec.js";
import { World } from "./world.js";

const KEYS = 40;
const PART_BYTES = 80_000;
/** A record has room for about eight keys. */
const PADDING = "x".repeat(PART_BYTES / 8);
const APPEND = /^blob.append/;

/** Each key's state is a trail of the migrations that it has been through. */
const trailing = (version) => (state, from) => ({
  trail: `${state.trail}(${from} to ${version})`,
  padding: PADDING,
});

class Site {
  world = new World();

  start(version, { migrate = trailing(version), name = "trails", options, limits } = {}) {
    const build = (p) =>
      p
        .eventHub("in")
        .keyBy((e) => e.n % KEYS, { partitioned: true })
        .fold(name, { trail: "" }, (state) => state, { version, migrate })
        .map(() => ({}))
        .to(foreachBatch(() => undefined));
    const instance = this.world.instance(pipeline("app", build, options), {
      limits: { upgradeBytes: PART_BYTES, ...limits },
    });
    const drain = () => instance.runtime.drain({ stage: "in", partition: "0" });
    this.plan = instance.plan;
    return Object.assign(instance, { drain });
  }

  /** Starts a process that dies once it has appended this many records. */
  async crashAfter(appends, ...code) {
    const instance = this.start(...code);
    instance.intercept(APPEND, (call) => call(), appends);
    instance.fail(APPEND);
    await expect(instance.drain()).rejects.toThrow("APPEND_FAILED");
  }

  /** How many keys have each trail. */
  async trails(step = "trails") {
    const context = { plan: this.plan, store: this.world.store, limits: {} };
    const counts = {};
    for (const { row } of (await findState(context, { step, limit: 1000 })).rows) {
      const { trail } = row.value ?? row.accumulators.value;
      counts[trail] = (counts[trail] ?? 0) + 1;
    }
    return counts;
  }

  async upgrades() {
    return (await this.world.records()).filter(({ kind }) => kind === "upgrade");
  }

  async features() {
    return (await readManifest(this.world.store, "app")).features;
  }
}

async function filled() {
  const site = new Site();
  site.world.send(KEYS);
  await site.start(1).drain();
  return site;
}

test("a migration takes several records, bounded by what it makes", async () => {
  const site = await filled();
  await site.start(2).drain();
  const bodies = (await site.upgrades()).map(encodeBody);
  expect(bodies).toHaveLength(5);
  for (const { length } of bodies) expect(length).toBeLessThan(PART_BYTES + 2 * PADDING.length);
  expect(await site.trails()).toEqual({ "(1 to 2)": KEYS });
  expect(await site.features()).toEqual(["migrations in parts"]);
});

test("maxStepBytes makes the records smaller", async () => {
  const site = await filled();
  await site.start(2, { options: { maxStepBytes: PART_BYTES / 2 } }).drain();
  expect(await site.upgrades()).toHaveLength(10);
  expect(await site.trails()).toEqual({ "(1 to 2)": KEYS });
});

test("one that fits in a record stays in format 1", async () => {
  const site = await filled();
  await site.start(2, { migrate: () => ({ trail: "small" }) }).drain();
  const versions = (await site.upgrades()).map((record) => encodeBody(record).readUInt16LE(4));
  expect([versions, await site.features()]).toEqual([[1], []]);
  expect(await site.trails()).toEqual({ small: KEYS });
});

test.each([1, 500])(
  "it goes on after each crash, rolling every %i records",
  async (rollRecords) => {
    const site = await filled();
    await site.crashAfter(1, 2, { limits: { rollRecords } });
    expect(await site.trails()).toEqual({ "": 32, "(1 to 2)": 8 });
    await site.crashAfter(2, 2, { limits: { rollRecords } });
    await site.start(2).drain();
    expect(await site.trails()).toEqual({ "(1 to 2)": KEYS });
  },
);

test("the tick finishes it on a quiet shard", async () => {
  const site = await filled();
  await site.crashAfter(1, 2);
  await site.start(2).tickAfter(300_000);
  expect(await site.trails()).toEqual({ "(1 to 2)": KEYS });
});

test("two processes that race migrate each key once", async () => {
  const site = await filled();
  const slow = site.start(2);
  slow.intercept(APPEND, (call) => call(), 1);
  const pause = slow.pauseAt(APPEND);
  const draining = slow.drain();
  await pause.reached;
  site.world.clock.advance(CLAIM_LASTS_MS);
  await site.crashAfter(2, 2);
  pause.resume();
  await draining;
  expect(await site.trails()).toEqual({ "(1 to 2)": KEYS });
});

test("old code that is still running, or is started again, is refused in the middle", async () => {
  const site = await filled();
  const old = site.start(1);
  await old.drain();
  await site.crashAfter(1, 2);
  site.world.send(1);
  await expect(old.drain()).rejects.toThrow("STALE_CODE");
  await expect(site.start(1).drain()).rejects.toThrow(/STALE_CODE.*"trails".*deploy version 3/);
});

test("a third version under a new name takes each key from where it is", async () => {
  const site = await filled();
  await site.crashAfter(2, 2);
  const third = { name: "paths", options: { renamed: { trails: "paths" } } };
  await expect(site.start(3, { ...third, migrate: (state) => state }).drain()).rejects.toThrow(
    /PLAN_CHANGED.*"paths".*version 1.*fromVersion/,
  );
  await site.crashAfter(1, 3, third);
  await site.start(3, third).drain();
  expect(await site.trails("paths")).toEqual({ "(1 to 2)(2 to 3)": 16, "(1 to 3)": 24 });
});

test("discarding the step in the middle leaves none of its cells", async () => {
  const site = await filled();
  await site.crashAfter(2, 2);
  await site.start(1, { name: "other", options: { discard: ["trails"] } }).drain();
  expect((await site.world.records()).at(-1).head.stateBytes).toBeLessThan(1000);
});

test("after a migrate fails halfway, a corrected one does the rest", async () => {
  const site = await filled();
  let calls = 0;
  const failing = (state, from) => (++calls > 20 ? JSON.parse("{") : trailing(2)(state, from));
  await expect(site.start(2, { migrate: failing }).drain()).rejects.toThrow(
    /PLAN_CHANGED.*migrate of step "trails" failed.*Correct it/,
  );
  await site.start(2, { migrate: trailing("2b") }).drain();
  expect(await site.trails()).toEqual({ "(1 to 2)": 16, "(1 to 2b)": 24 });
});
