import { count, foreachBatch, pipeline, sum, tableSink } from "onceflow";
import { listDeadLetters } from "../../src/engine/dead-letters/reentry.js";
import { createRuntime } from "../../src/engine/runtime.js";
import { readHistory } from "../../src/log/history.js";
import { readManifest } from "../../src/log/manifest.js";
import { ShardPaths } from "../../src/log/paths.js";
import { planOf } from "../../src/pipeline/plan.js";
import { ManualClock } from "../../src/testing/manual-clock.js";
import { MemoryServices } from "../../src/testing/memory-services.js";

export const START_MS = Date.parse("2026-03-01T12:00:00Z");

export async function all(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

/** Counts and sums `n` by `k`, into the table "Totals". */
export function totals(options = {}, source = {}) {
  return pipeline(
    "app",
    (p) =>
      p
        .eventHub("in", source)
        .keyBy((e) => e.k ?? "a", { partitioned: true })
        .aggregate("totals", { events: count(), total: sum((e) => e.n) })
        .to(tableSink("Totals")),
    options,
  );
}

/** Passes events straight to a sink that keeps every call. */
export function recorded(options = {}, source = {}) {
  const calls = [];
  const sink = foreachBatch((rows, batch) =>
    calls.push({ ...batch, rows: rows.map((r) => r.value) }),
  );
  const app = pipeline("app", (p) => p.eventHub("in", source).to(sink), options);
  return { app, calls, values: () => calls.flatMap((call) => call.rows.map((row) => row.n)) };
}

/** Storage and hubs that several instances share, each through a connection that a test can disturb. */
export class World {
  clock = new ManualClock(START_MS);
  logs = [];

  constructor({ partitions = 1 } = {}) {
    const log = (level) => (message, fields) => this.logs.push({ level, message, ...fields });
    const logger = { debug() {}, info: log("info"), warn: log("warn"), error: log("error") };
    this.services = new MemoryServices({ clock: this.clock, partitions: () => partitions, logger });
    this.store = this.services.blobs("onceflow");
    this.hub = this.services.hub("in");
  }

  /** Adds events `{ n }` with n counting on from the partition's last sequence number. */
  send(howMany, { partition = "0", ...fields } = {}) {
    for (let sent = 0; sent < howMany; sent++) {
      const n = (this.counts[partition] = (this.counts[partition] ?? -1) + 1);
      this.hub.append(partition, { body: Buffer.from(JSON.stringify({ n, ...fields })) });
    }
  }
  counts = {};

  instance(app, options = {}) {
    return new Instance(this, app, options);
  }

  async total(key = "a") {
    const row = await this.services.table("Totals").get("all", key);
    return row && { events: row.cells.events, total: row.cells.total };
  }

  async blobNames(prefix = "app/") {
    return (await all(this.store.list(prefix))).map((blob) => blob.name);
  }

  async paths(partition = "0", stage = "in") {
    const { generation } = await readManifest(this.store, "app");
    return new ShardPaths({ pipeline: "app", generation, stage, partition });
  }

  async records(partition = "0") {
    return (await all(readHistory(this.store, await this.paths(partition)))).map((e) => e.record);
  }

  async deadLetters() {
    return (await all(listDeadLetters(this.store, "app"))).map(({ letter }) => letter);
  }
}

class Instance {
  /** Every call to a port, as "method name". */
  calls = [];
  #rules = [];

  constructor(world, app, options) {
    this.world = world;
    const { services } = world;
    this.services = {
      clock: services.clock,
      random: services.random,
      logger: services.logger,
      setting: () => undefined,
      blobs: (name) => this.#watched(services.blobs(name), "blob"),
      table: (name) => this.#watched(services.table(name), "table"),
      hub: (name) => this.#watched(services.hub(name), "hub"),
    };
    this.plan = planOf(app);
    this.runtime = createRuntime(this.plan, this.services, options);
  }

  /** Delivers a range of the hub's events, as the host would. */
  receive(from, through, partition = "0") {
    const events = this.world.hub
      .events(partition, from)
      .filter((e) => e.sequenceNumber <= through);
    return this.runtime.receive({ stage: "in", partition }, events);
  }

  async tickAfter(ms = 5000) {
    this.world.clock.advance(ms);
    await this.runtime.tick();
  }

  /** `act` gets the real call, to make, delay or leave out. Returns a function that ends the rule. */
  intercept(pattern, act, times = 1) {
    const rule = { pattern, act, times };
    this.#rules.push(rule);
    return () => (rule.times = 0);
  }

  fail(pattern, times = Infinity) {
    return this.intercept(pattern, () => Promise.reject(new Error("the service is down")), times);
  }

  /** The call takes effect, and the caller is told that it failed. */
  loseResponse(pattern) {
    this.intercept(pattern, async (call) => {
      await call();
      throw new Error("the response was lost");
    });
  }

  /**
   * Holds the next such call until `resume`. `reached` resolves once it is being held. The instance
   * is paused as a whole, so it renews no claim meanwhile.
   */
  pauseAt(pattern) {
    const pause = {};
    const resumed = new Promise((resolve) => (pause.resume = resolve));
    pause.reached = new Promise((reach) => {
      this.intercept(pattern, (call) => {
        void resumed.then(this.intercept(/\/claim$/, (held) => resumed.then(held), Infinity));
        reach();
        return resumed.then(call);
      });
    });
    return pause;
  }

  #watched(port, kind) {
    return new Proxy(port, {
      get:
        (target, method) =>
        (...args) => {
          const label = `${kind}.${String(method)} ${typeof args[0] === "string" ? args[0] : ""}`;
          this.calls.push(label);
          const call = () => target[method](...args);
          const rule = this.#rules.find((r) => r.times > 0 && r.pattern.test(label));
          if (rule === undefined || method === "list" || method === "query") return call();
          rule.times--;
          return rule.act(call);
        },
    });
  }
}
