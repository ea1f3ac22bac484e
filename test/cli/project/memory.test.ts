import { readFileSync } from "node:fs";
import { join } from "node:path";
import { count, pipeline, tableSink } from "onceflow";
import { describe, expect, test } from "vitest";
import { workerReading } from "../../../src/azure/worker-reading.js";
import { checkHost } from "../../../src/cli/project/doctor/host.js";
import { checkFunctionMemory, checkWorkerMemory } from "../../../src/cli/project/doctor/memory.js";
import { templatesFor } from "../../../src/cli/project/infra/parameters.js";
import { sizeParameter } from "../../../src/cli/project/infra/sizes.js";
import { DEFAULT_EVENT_BYTES, functionsOf, MIB, totalOf } from "../../../src/cli/project/memory.js";
import { readAppConfig } from "../../../src/local/host/app-config.js";
import { planOf } from "../../../src/pipeline/plan.js";
import { folderWith, ROOT } from "../../support/apps.js";
import { HOST_JSON } from "./harness.js";

/** With `isHeavy`, the source's stage has state too. */
function sales(options = {}, isHeavy = false) {
  const build = (p) => {
    const orders = p.eventHub("orders");
    const totalsBy = (name, how) =>
      orders
        .keyBy((order) => order[name], how)
        .aggregate(name, { n: count() })
        .to(tableSink(name));
    totalsBy("shop", {});
    if (isHeavy) totalsBy("till", { partitioned: true });
  };
  return planOf(pipeline("sales", build, options));
}

const initialisedApp = (host = HOST_JSON) =>
  folderWith({
    "package.json": { main: "app.js" },
    "host.json": host,
    ...Object.fromEntries(
      [...templatesFor("shop")].map(([path, text]) => [`infra/${path}`, String(text)]),
    ),
  });

async function setUpOf(directory) {
  return {
    partitions: sizeParameter(directory, "partitionCount"),
    instanceMib: sizeParameter(directory, "instanceMemoryMB"),
    reading: (await readAppConfig(directory, {})).eventHubs,
    eventBytes: DEFAULT_EVENT_BYTES,
  };
}

const workloadOf = (setUp) => ({ ...setUp, partitionsOf: () => setUp.partitions });
const check = (plan, setUp) => checkFunctionMemory([plan], workloadOf(setUp), setUp.instanceMib);
const misfits = (plan, setUp) =>
  check(plan, setUp).flatMap(({ level, subject }) => (level === "ok" ? [] : [subject]));

describe.each([
  ["this repository", () => ROOT],
  ["a new app", initialisedApp],
  ["main.bicep", () => folderWith({ "package.json": { main: "a" }, "host.json": HOST_JSON })],
])("the defaults of %s", (_name, directoryOf) => {
  test("fit together, with state in every stage", async () => {
    expect(misfits(sales({}, true), await setUpOf(directoryOf()))).toEqual([]);
  });

  test("do not fit if any one is raised", async () => {
    const shipped = await setUpOf(directoryOf());
    const { settings } = sales();
    const doubled = (from, name) => ({ ...from, [name]: 2 * from[name] });
    const raised = [
      [sales({ maxStateBytes: settings.maxStateBytes + 32 * MIB }), shipped],
      [sales({ maxStepBytes: 2 * settings.maxStepBytes }), shipped],
      [sales(), { ...shipped, partitions: shipped.partitions + 1 }],
      [sales(), { ...shipped, eventBytes: 4 * shipped.eventBytes }],
      [sales(), { ...shipped, reading: doubled(shipped.reading, "prefetchEvents") }],
      [sales(), { ...shipped, reading: doubled(shipped.reading, "maxBatchEvents") }],
    ];
    expect(raised.map(([plan, setUp]) => misfits(plan, setUp))).toEqual(
      raised.map(() => ['function "sales_on_shuffle-1"']),
    );
  });
});

describe("a function that does not fit", () => {
  test("is named with its numbers, and the limit that is offered is the largest that fits", async () => {
    const small = { ...(await setUpOf(ROOT)), instanceMib: 2048 };
    const [{ level, subject, message, fix }] = check(sales(), small);
    expect([level, subject]).toEqual(["warning", 'function "sales_on_shuffle-1"']);
    expect(message).toMatch(/4 shards .* \(state 3,072, batches .*an instance has 2,048$/);
    expect(fix).toContain("set instanceMemoryMB to 4096");
    const offered = Number(/maxStateBytes of pipeline "sales" to (\d+) /.exec(fix)[1]);
    expect(misfits(sales({ maxStateBytes: offered * MIB }), small)).toEqual([]);
    expect(misfits(sales({ maxStateBytes: (offered + 1) * MIB }), small)).not.toEqual([]);
  });

  test("may be the tick, which loads shards on an instance of its own", async () => {
    const setUp = { ...(await setUpOf(ROOT)), instanceMib: 2048, partitions: 1 };
    expect(misfits(sales({ maxStateBytes: 490 * MIB }, true), setUp)).toEqual([
      'function "sales_tick"',
    ]);
  });

  test("is offered no size and no limit where none would do", async () => {
    const [{ fix }] = check(sales(), { ...(await setUpOf(ROOT)), eventBytes: 1_000_000 });
    expect(fix).toMatch(/^To make it fit, lower maxStepBytes, maxEventBatchSize/);
  });
});

test("an instance that is larger than it need be is pointed out", async () => {
  const [{ message }] = check(sales({ maxStateBytes: 64 * MIB }), await setUpOf(ROOT));
  expect(message).toMatch(/every function fits in 4,096 MiB.*so 2048 would do/);
});

test("a worker holds every stage, and is judged only against a size that is given", () => {
  const workload = { partitionsOf: () => 4, eventBytes: 4000, reading: workerReading(1000) };
  const levelWith = (mib) => checkWorkerMemory([sales({}, true)], workload, mib)[0];
  expect(levelWith(undefined)).toMatchObject({ level: "ok", subject: 'worker "sales"' });
  expect(levelWith(4096)).toMatchObject({
    level: "warning",
    message: expect.stringMatching(/8 shards .*state 6,144/),
  });
  expect(levelWith(8192).level).toBe("ok");
});

test("the worked example in the docs is what the code works out", async () => {
  const page = readFileSync(join(ROOT, "docs/performance.md"), "utf8");
  for (const { name, need } of functionsOf(sales(), workloadOf(await setUpOf(ROOT)))) {
    const row = page.split("\n").find((line) => line.startsWith(`| \`${name}\``));
    const written = row
      .split("|")
      .slice(3, -1)
      .map((cell) => Number(cell.replace(/\D/g, "")));
    const parts = [need.runtime, need.state, need.batches, need.events, totalOf(need)];
    expect(written).toEqual(parts.map((bytes) => Math.ceil(bytes / MIB)));
  }
});

test.each([
  ["param instanceMemoryMB = 512 // small", 512],
  ["// param instanceMemoryMB = 512", 2048],
  ["/*\nparam instanceMemoryMB = 512\n*/", 2048],
  ["param tags = { a: 'x/*' }\r\nparam instanceMemoryMB = 512\r\n/* */", 512],
  ["param instanceMemoryMB = int(readEnvironmentVariable('MB', '512'))", undefined],
])("the size in %j is %s", (parameters, size) => {
  const app = folderWith({
    "infra/main.bicepparam": parameters,
    "infra/main.bicep": "param instanceMemoryMB 512 | 2048 | 4096 = 2048",
  });
  expect(sizeParameter(app, "instanceMemoryMB")).toBe(size);
});

test.each([
  [undefined, "5m", /^ok/],
  [undefined, "24m", /^warning .* may take 00:30:00.*"00:34:00" or more/],
  ["00:11:00", "5m", /^warning .*pipeline "sales" may take 00:11:00.*"00:15:00" or more/],
  ["00:11:01", "5m", /^ok/],
  ["00:10:00", "1m", /^ok/],
  ["00:10", "5m", /^warning/],
  ["1.00:00:00", "1d", /^warning .*"1.00:10:00" or more/],
  ["-1", "1d", /^ok/],
  ["10m", "5m", /^error functionTimeout is not a time span/],
])("functionTimeout %s with sinkTimeout %s", async (functionTimeout, sinkTimeout, expected) => {
  const config = await readAppConfig(initialisedApp({ ...HOST_JSON, functionTimeout }), {});
  const [{ level, message, fix }] = checkHost({ config, plans: [sales({ sinkTimeout })] });
  expect(`${level} ${message} ${fix}`).toMatch(expected);
});
