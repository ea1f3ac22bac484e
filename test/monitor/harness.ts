import { foreachBatch, pipeline } from "../../src/index.js";
import { MonitoredRuntime } from "../../src/monitor/monitored-runtime.js";
import { readStatus } from "../../src/monitor/status.js";
import { planOf } from "../../src/pipeline/plan.js";
import { ManualClock } from "../../src/testing/manual-clock.js";
import { MemoryServices } from "../../src/testing/memory-services.js";

export const START_MS = Date.UTC(2026, 0, 1);
export const MINUTE = 60_000;
export const WEBHOOK_URL = "https://hooks.example/secret-path";

/** Work in memory needs no time, only turns of the event loop. */
export const settle = () => new Promise((resolve) => setImmediate(resolve));

/** A pipeline "orders" on hub "in", in memory. `build` gets the source and the sink. */
export function monitored({
  build = (events, sink) => events.to(sink),
  partitions = 1,
  source = {},
  ...options
} = {}) {
  const clock = new ManualClock(START_MS);
  const logs = [];
  const logger = Object.fromEntries(
    ["debug", "info", "warn", "error"].map((level) => [
      level,
      (message, fields) => void logs.push({ level, message, ...fields }),
    ]),
  );
  const settings = { Hook: WEBHOOK_URL, Graphite: "graphite.example:2003" };
  const services = new MemoryServices({ clock, logger, settings, partitions: () => partitions });
  const store = services.blobs("onceflow");
  const sink = foreachBatch(
    (rows) => {
      if (world.sinkError) throw world.sinkError;
      world.rows.push(...rows.map(({ value }) => value));
    },
    { name: "out" },
  );
  const planWith = (steps) =>
    planOf(pipeline("orders", (p) => void steps(p.eventHub("in", source), sink), options));

  const world = {
    ...{ clock, logs, services, store, rows: [], posts: [], calls: [] },
    hub: services.hub("in"),
    plan: planWith(build),
    sinkError: undefined,
    /** Runs around each storage call, as `(method, path, call)`. */
    intercept: (_method, _path, call) => call(),
    outlets: {
      postJson: async (url, body) => void world.posts.push(body),
      sendText: async () => {},
    },
    /** Another instance, perhaps with other code. */
    start: (steps) =>
      new MonitoredRuntime(steps ? planWith(steps) : world.plan, services, world.outlets),
    enqueue: (bodies, partition = "0") =>
      bodies.map((body) => {
        const text = typeof body === "string" ? body : JSON.stringify(body);
        return world.hub.append(partition, { body: Buffer.from(text) });
      }),
    async deliver(events, { partition = "0", app = world.app } = {}) {
      await app.receive({ stage: "in", partition }, events).finally(settle);
    },
    send: (bodies, how = {}) => world.deliver(world.enqueue(bodies, how.partition), how),
    /** Lets time pass a second at a time, so that each timer fires when it should. */
    async pass(ms) {
      for (let left = ms; left > 0; left -= 1000) {
        clock.advance(Math.min(left, 1000));
        await settle();
      }
    },
    status: () => readStatus(world.plan, services),
    announced: () =>
      logs
        .filter(({ message }) => message.startsWith("onceflow alert "))
        .map(({ message, cause }) => `${message.slice("onceflow alert ".length)} (${cause})`),
    logged: (pattern) => logs.filter(({ message }) => pattern.test(message)),
  };

  for (const method of ["read", "stat", "create", "replace", "append"]) {
    const original = store[method].bind(store);
    store[method] = async (path, ...rest) => {
      world.calls.push({ method, path });
      return world.intercept(method, path, () => original(path, ...rest));
    };
  }
  // The store in memory lists by calling `stat`, where the service needs one call.
  const list = store.list.bind(store);
  store.list = async function* (prefix) {
    const found = [];
    for await (const blob of list(prefix)) found.push(blob);
    for (const { name } of found) {
      world.calls.splice(
        world.calls.findLastIndex((c) => c.method === "stat" && c.path === name),
        1,
      );
    }
    world.calls.push({ method: "list", path: prefix });
    yield* found;
  };
  world.app = world.start();
  return world;
}
