import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { beforeEach, describe, expect, test, vi } from "vitest";
import { tickName, triggerName } from "../../src/azure/function-names.js";
import { registerPipeline } from "../../src/azure/index.js";
import { consoleSink, count, pipeline } from "../../src/index.js";
import { installCoreApi } from "../../src/local/host/core-api.js";
import { invoke } from "../../src/local/host/invocation.js";
import { folderWith, ROOT } from "../support/apps.js";

// The engine has tests of its own. This one only logs, so that each entry's route can be seen.
vi.mock("../../src/engine/runtime.js", () => ({
  createRuntime: (plan, { logger }) => ({
    async tick() {
      await new Promise((resolve) => setImmediate(resolve));
      logger.warn("Ticked", { pipeline: plan.name });
    },
    close: async () => void closed.push(plan.name),
  }),
}));
const closed = [];
const core = installCoreApi(() => {});
const registered = (name) => core.functions.find(({ metadata }) => metadata.name === name);
const reading = (name, hub, source = {}, options = {}) =>
  pipeline(name, (p) => void p.eventHub(hub, source).to(consoleSink()), options);

beforeEach(() => void vi.unstubAllEnvs());

test("each stage gets a binary batch trigger that retries for ever", () => {
  registerPipeline(
    pipeline("sales", (p) => {
      p.eventHub("orders", { connection: "Shop", consumerGroup: "sales" })
        .keyBy((order) => order.customer)
        .aggregate("totals", { orders: count() })
        .to(consoleSink());
    }),
  );
  expect(core.functions.map(({ metadata }) => metadata.name)).toEqual([
    "sales_on_orders",
    "sales_on_shuffle-1",
    "sales_tick",
    "sales_watchdog",
  ]);
  expect(registered("sales_on_orders").trigger).toMatchObject({
    type: "eventHubTrigger",
    eventHubName: "orders",
    connection: "Shop",
    consumerGroup: "sales",
    cardinality: "many",
    dataType: "binary",
  });
  expect(registered("sales_on_shuffle-1").trigger.eventHubName).toBe("sales-shuffle-1");
  expect(registered("sales_on_orders").metadata.retryOptions).toMatchObject({
    retryStrategy: "exponentialBackoff",
    maxRetryCount: -1,
    minimumInterval: { seconds: 1 },
    maximumInterval: { seconds: 30 },
  });
});

test.each([
  [undefined, "*/5 * * * * *"],
  ["1m", "0 */1 * * * *"],
  ["15m", "0 */15 * * * *"],
  ["1h", "0 0 * * * *"],
])("a tick interval of %s is the schedule %s", (tickInterval, schedule) => {
  const name = `every-${tickInterval}`;
  registerPipeline(reading(name, name, {}, { tickInterval }));
  expect(registered(`${name}_tick`).trigger.schedule).toBe(schedule);
});

test("function names are valid, and distinct even where their parts are ambiguous", () => {
  const long = "h".repeat(250);
  const names = [
    ...[
      ["a", "x.y"],
      ["a", "x-y"],
      ["a", "b_on_c"],
      ["a_on_b", "c"],
      ["a", "tick"],
      ["7a", "x"],
    ],
    ...[
      ["f7a", "x"],
      ["a", `${long}1`],
      ["a", `${long}2`],
      ["a", "b_tick"],
    ],
  ].map(([name, stage]) => triggerName(name, stage));
  names.push(tickName("a"), tickName("a_on_b"));
  expect(new Set(names).size).toBe(names.length);
  for (const name of names) expect(name).toMatch(/^[a-z][\w-]{0,127}$/i);
  expect(names[0]).toBe("a_on_x-y_de107758");
});

describe("a clash is refused, with its remedy, and registers nothing", () => {
  const refuses = (second, message) => {
    const before = core.functions.length;
    expect(() => registerPipeline(second)).toThrow(message);
    expect(core.functions).toHaveLength(before);
  };

  test("one name", () => {
    registerPipeline(reading("twin", "left"));
    refuses(reading("Twin", "right"), /already registered.*a name of its own/);
  });

  test("one hub and consumer group", () => {
    registerPipeline(reading("first", "clicks"));
    refuses(reading("second", "Clicks"), /"first" reads hub.*`consumerGroup` option/);
    refuses(
      reading("second", "clicks", { consumerGroup: "onceflow", fetchConsumerGroup: "f" }),
      /locks fetches out/,
    );
    registerPipeline(reading("second", "clicks", { consumerGroup: "second" }));
    registerPipeline(reading("third", "clicks", { connection: "OtherNamespace" }));
  });

  test("one hub behind two settings", () => {
    vi.stubEnv(
      "A",
      "Endpoint=sb://ns.example/;SharedAccessKeyName=k;SharedAccessKey=v;EntityPath=t",
    );
    vi.stubEnv("B__fullyQualifiedNamespace", "ns.example");
    registerPipeline(reading("by-string", "ignored", { connection: "A" }));
    refuses(reading("by-identity", "t", { connection: "B" }), /"by-string" reads hub/);
  });
});

test("overlapping invocations log to their own contexts, and none runs after appTerminate", async () => {
  registerPipeline(reading("busy", "busy"));
  registerPipeline(reading("unused", "unused"));
  const tick = async (name) => {
    const entries = [];
    const log = (level, _category, message) => entries.push([level, message]);
    await invoke(core, registered(name), { data: { json: "{}" } }, log);
    return entries;
  };
  const own = [["warning", "Ticked pipeline=busy"]];
  expect(await Promise.all([tick("busy_tick"), tick("busy_tick")])).toEqual([own, own]);

  await core.runHooks("appTerminate");
  expect(closed).toEqual(["busy"]);
  await expect(tick("unused_tick")).rejects.toThrow(/^SHUTTING_DOWN/);
});

test("loading the app loads no SDK but the Functions library", async () => {
  const log = join(folderWith({}), "resolved");
  const hooks = `import { appendFileSync } from "node:fs";
    export function resolve(name, context, next) {
      appendFileSync(${JSON.stringify(log)}, name + "\\n");
      return next(name, context);
    }`;
  const script = `import { register } from "node:module";
    register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(hooks)}`)});
    await import("./dist/functions/app.js");`;
  await promisify(execFile)(process.execPath, ["--input-type=module", "-e", script], { cwd: ROOT });
  const packages = new Set(readFileSync(log, "utf8").match(/^@(azure|opentelemetry).*/gm));
  expect([...packages]).toEqual(["@azure/functions"]);
});
