import { createHash } from "node:crypto";
import fc from "fast-check";
import { pipeline } from "onceflow";
import { crashPoints, testPipeline } from "onceflow/testing";
import { expect, vi } from "vitest";
import { MemoryHub } from "../../src/testing/memory-hub.js";
import { arrive } from "../reference/time.js";

/** For a longer search: PROPERTY_RUNS=2000 PROPERTY_SEED=7, and --testTimeout=0. */
const numRuns = Number(process.env.PROPERTY_RUNS ?? 40);
const seed = Number(process.env.PROPERTY_SEED ?? 1);

const KEYS = ["a", "7", 7, null];
const between = (min, max) => fc.integer({ min, max });
const rarely = (arbitrary) => fc.oneof({ weight: 3, arbitrary: fc.constant(undefined) }, arbitrary);

// Times are a few milliseconds apart, so that events often fall exactly on a bound.
const step = fc.record({
  key: between(0, KEYS.length - 1),
  gap: between(0, 4),
  delay: fc.oneof(fc.constant(0), between(0, 16)),
  amount: fc.option(between(-5, 9)),
  side: fc.constantFrom("left", "right"),
  partition: between(0, 2),
  then: rarely(fc.constantFrom("deliver", "deliver", "deliver", "tick", "restart", "redeliver")),
  crash: rarely(fc.record({ point: fc.constantFrom(...crashPoints), skip: between(0, 2) })),
});

const scenarios = (shape) =>
  fc.record({
    steps: fc.array(step, { maxLength: 50, size: "max" }),
    partitions: between(1, 3),
    partitioned: fc.boolean(),
    /** Whether each key keeps to one partition even though it is shuffled. */
    keysStay: fc.boolean(),
    delayMs: fc.constantFrom(0, 1, 4, 9, 20),
    batchSize: fc.constantFrom(1, 2, 5, 1000),
    snapshotEvery: fc.constantFrom(2, 5, undefined),
    log: fc.constantFrom("events", "offsets"),
    triggerInterval: fc.constantFrom(0, 0, "10s"),
    maxBatchEvents: fc.constantFrom(3, 10_000, 10_000),
    maxStepBytes: fc.constantFrom(undefined, undefined, 1, 2000),
    maxChunkBytes: fc.constantFrom(2048, 1_000_000),
    ...shape,
  });

/** Runs `check` on random scenarios, and fails unless they reached all that `mustReach` names. */
export async function forAllTrials(shape, mustReach, check) {
  const reached = new Set();
  const { send } = MemoryHub.prototype;
  const spy = vi.spyOn(MemoryHub.prototype, "send").mockImplementation(function (to, chunks) {
    if (chunks.length > 1) reached.add("a split chunk");
    spy.mockClear();
    return send.call(this, to, chunks);
  });
  const property = fc.asyncProperty(scenarios(shape), (s) => check(new Trial(s, reached), s));
  await fc.assert(property, { seed, numRuns }).finally(() => spy.mockRestore());
  expect([...reached]).toEqual(expect.arrayContaining(["a crash", ...mustReach]));
}

/** It cannot be compressed, so that a few records fill a small chunk. */
const padding = (id) =>
  createHash("shake256", { outputLength: 300 }).update(String(id)).digest("base64");

class Trial {
  #sent = [];

  constructor(scenario, reached) {
    const { steps, partitions, partitioned, keysStay, hubs = 1, unitMs = 1 } = scenario;
    this.scenario = scenario;
    this.reached = reached;
    this.keysStay = partitioned || keysStay || partitions === 1;
    this.hubs = ["left", "right"].slice(0, hubs);
    let latest = 0;
    for (const [id, { key, gap, delay, amount, side, partition }] of steps.entries()) {
      const time = (scenario.startMs ?? -20) + ((latest += gap) - delay) * unitMs;
      const isOrdered = this.keysStay && hubs === 1;
      this.#sent.push({
        hub: hubs === 1 ? "left" : side,
        partition: (this.keysStay ? key : partition) % partitions,
        // Where arrival order is open, events that tie in time agree, so `first` has one answer.
        event: { id, key: KEYS[key], time, side, amount: isOrdered ? amount : (time % 7) + 3 },
      });
    }
    this.delayMs = scenario.delayMs * unitMs;
  }

  with(changes) {
    return new Trial({ ...this.scenario, ...changes }, this.reached);
  }

  note(what, isSo) {
    if (isSo) this.reached.add(what);
  }

  /** What each partition of a hub holds. */
  partitions(hub = "left") {
    return Array.from({ length: this.scenario.partitions }, (_, partition) =>
      this.#sent.filter((s) => s.hub === hub && s.partition === partition).map((s) => s.event),
    );
  }

  /** The input, for the reference. */
  records() {
    return this.hubs.flatMap((hub) => arrive(this.partitions(hub), this.delayMs));
  }

  keyed(stream) {
    return stream.keyBy((e) => e.key, { partitioned: this.scenario.partitioned });
  }

  /** `build` gets a stream for each hub. */
  async run(build) {
    const { steps, partitions, batchSize, snapshotEvery, maxChunkBytes } = this.scenario;
    const { log, triggerInterval, maxBatchEvents, maxStepBytes } = this.scenario;
    const source = {
      eventTime: (e) => new Date(e.time),
      watermarkDelay: this.delayMs,
      idleTimeout: "never",
    };
    const app = pipeline("trial", (p) => build(...this.hubs.map((h) => p.eventHub(h, source))), {
      ...{ log, triggerInterval, maxBatchEvents, maxStepBytes },
      shuffle: { maxChunkBytes },
    });
    const now = new Date("2027-01-01T00:00Z");
    const run = testPipeline(app, { partitions, batchSize, snapshotEvery, now });
    let armed;
    const watching = async (work) => {
      const { crashes } = run;
      await work();
      this.note("a crash", run.crashes > crashes);
      this.note(armed, run.crashes > crashes);
    };
    for (const [id, { hub, partition, event }] of this.#sent.entries()) {
      const { then, crash } = steps[id];
      run.send([event], { hub, partition, properties: { padding: padding(id) } });
      if (crash) run.crashOnce((armed = crash.point), { skip: crash.skip });
      if (then === "deliver") await watching(() => run.deliver());
      if (then === "tick") await watching(() => run.advance("10s"));
      if (then === "redeliver") await watching(() => run.restartAndRedeliver());
      if (then === "restart") run.restart();
    }
    await watching(() => run.finish());
    return run;
  }
}

/** Compares as multisets. Only `stddev` may differ, in its last digits. */
export function expectSameRows(actual, expected) {
  const round = (name, v) => (name === "stddev" && v !== null ? Number(v.toFixed(6)) : v);
  const sorted = (rows) => rows.map((row) => JSON.stringify(row, round)).sort();
  expect(sorted(actual)).toEqual(sorted(expected));
}

export const valuesOf = (records) => records.map(({ value }) => value);
