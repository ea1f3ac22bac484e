import { avg, count, foreachBatch, pipeline, session, tumbling } from "onceflow";
import { describe, expect, test } from "vitest";
import { accountOf, chooseConnections, readSources } from "../../../src/cli/connections.js";
import { listBatches, showBatch } from "../../../src/cli/operate/inspect/batches.js";
import { printable, table } from "../../../src/cli/operate/output.js";
import { findState, summarizeState } from "../../../src/cli/operate/inspect/state.js";
import { planOf } from "../../../src/pipeline/plan.js";
import { folderWith } from "../../support/apps.js";
import { put, run, toolOn, totals, World, writesBy } from "./world.js";

describe("state", () => {
  const T = Date.parse("2026-03-01T11:00:00Z");
  const at = (seconds) => new Date(T + seconds * 1000);
  const everyKind = (mean = { mean: avg((e) => e.n) }) =>
    pipeline("app", (p) => {
      const keyed = p
        .eventHub("in", { eventTime: (e) => at(e.n), watermarkDelay: "1h" })
        .keyBy((e) => (e.k === "date" ? [at(0), 1] : e.k));
      const steps = [
        keyed.aggregate("running", { ...mean, events: count() }),
        keyed.fold("fold", [], (list, e) => [...list, e.n]),
        keyed.window(tumbling("1m")).aggregate("fixed", mean, { emit: "update" }),
        keyed.window(session("90s")).aggregate("session", mean),
        keyed.dedupe("dedupe", { within: "10s" }),
        keyed.join(
          "join",
          keyed.filter((e) => e.n === 61),
          { within: "1s" },
        ),
        keyed.process("process", {
          onEvent: (e, key) => void ((key.state = e.n), key.setTimer("t", at(100))),
          onTimer() {},
        }),
      ];
      steps.forEach((step, i) => step.to(foreachBatch(() => {}, { name: `sink-${i}` })));
    });

  async function filled() {
    const world = new World({ partitions: 3 });
    put(
      world,
      [1, 2, 61].map((n) => ({ k: 7, n })),
    );
    put(
      world,
      ["7", "a:b", 8, null, "date", "~n7", ["x", 7]].map((k) => ({ k, n: 5 })),
    );
    put(world, ['{"k":9007199254740993,"n":5}']);
    await run(world, everyKind());
    const tool = toolOn(world, everyKind());
    const rows = async (step, key, from = tool) =>
      (await findState(from, { step, key, limit: 100 })).rows.map(({ row }) => row);
    return { world, tool, rows };
  }

  test("every kind of step shows rows, and nothing is written", async () => {
    const { tool, rows } = await filled();
    const key = 7;
    expect(await rows("running", "7")).toEqual([{ key, mean: 64 / 3, events: 3 }]);
    expect(await rows("fold", "7")).toEqual([{ key, value: [1, 2, 61] }]);
    expect(await rows("fixed", "7")).toEqual([
      { key, windowStart: at(0), windowEnd: at(60), mean: 1.5 },
      { key, windowStart: at(60), windowEnd: at(120), mean: 61 },
    ]);
    expect(await rows("session", "7")).toEqual([
      { key, windowStart: at(1), windowEnd: at(151), mean: 64 / 3 },
    ]);
    expect(await rows("dedupe", "7")).toEqual([1, 61].map((s) => ({ key, keptAt: at(s) })));
    expect((await rows("join", "7")).map((r) => [r.side, r.event.n, r.isMatched])).toEqual([
      ...[
        ["left", 1, false],
        ["left", 2, false],
        ["left", 61, true],
        ["right", 61, true],
      ],
    ]);
    const timers = [{ name: "t", time: at(100), kind: "event-time" }];
    expect(await rows("process", "7")).toEqual([{ key, state: 61, timers, lastEventTime: at(61) }]);
    expect(await summarizeState(tool)).toContainEqual(
      expect.objectContaining({ step: "fixed", entries: 10 }),
    );
    expect(writesBy(tool)).toEqual([]);
  });

  test("a key is found by its type as well as its characters", async () => {
    const { tool, rows } = await filled();
    for (const [typed, key] of [
      ['"7"', "7"],
      ["a:b", "a:b"],
      ["~n7", "~n7"],
      ["null", null],
      ['["x", 7]', ["x", 7]],
      ["9007199254740993", 9007199254740993n],
      ['["2026-03-01T11:00:00.000Z",1]', [at(0), 1]],
    ]) {
      for (const step of ["running", "session"]) {
        expect(await rows(step, typed)).toMatchObject([{ key, mean: 5 }]);
      }
    }
    expect(await rows("running", "9007199254740992")).toEqual([]);
    const missed = await findState(tool, { step: "running", key: '"8"', limit: 1 });
    expect(missed).toMatchObject({ rows: [], lookalike: "8" });
    expect(await findState(tool, { step: "running", limit: 8 })).toMatchObject({ hasMore: true });
    expect(await findState(tool, { step: "running", limit: 9 })).toMatchObject({ hasMore: false });
    await expect(rows("nope", "7")).rejects.toThrow('no stateful step "nope". It has "dedupe"');
  });

  test("code with other aggregates shows what is stored, and does not misread it", async () => {
    const { world, rows } = await filled();
    const [row] = await rows("running", "7", toolOn(world, everyKind({ other: count() })));
    expect(row).toEqual({ key: 7, accumulators: { events: 3, mean: expect.anything() } });
  });
});

test("log lists the newest batches across segments, and shows the events that waited", async () => {
  const world = new World();
  const app = totals({ triggerInterval: "1m" });
  const instance = world.instance(app, { limits: { rollRecords: 2 } });
  for (let n = 0; n < 13; n++) {
    world.send(1);
    await instance.receive(n, n);
    world.clock.advance(20_000);
  }
  const tool = toolOn(world, app);
  const batches = await listBatches(tool, { limit: 3 });
  expect(batches.map((b) => [b.batch, b.fromSequenceNumber, b.events, b.rows])).toEqual([
    ["in/0/2", 4, 3, 1],
    ["in/0/3", 7, 3, 1],
    ["in/0/4", 10, 3, 1],
  ]);
  const { details, events } = await showBatch(tool, "in/0/2");
  expect(details).toMatchObject({ entriesChangedByStep: { totals: 1 }, throughSequenceNumber: 6 });
  expect(events.map(({ body }) => body)).toEqual(['{"n":4}', '{"n":5}', '{"n":6}']);
  await expect(showBatch(tool, "in/0/5")).rejects.toThrow("has no batch 5");
  await expect(showBatch(tool, "12")).rejects.toThrow("names no batch");
  expect(writesBy(tool)).toEqual([]);
});

describe("connections", () => {
  const plan = planOf(totals());
  const local = { Values: { AzureWebJobsStorage: "local", EventHubConnection: "local" } };
  const dev = (pid) => ({
    pid,
    settings: { AzureWebJobsStorage: "dev", EventHubConnection: "dev" },
  });
  const both = { "local.settings.json": local, ".onceflow/dev.json": dev(process.ppid) };
  async function choose(files, environment, wantsDev = false) {
    const sources = await readSources(folderWith(files), environment);
    const { settings, source } = chooseConnections(plan, sources, wantsDev);
    return [settings.AzureWebJobsStorage, settings.EventHubConnection, source];
  }

  test("come from the environment, then local.settings.json, then dev", async () => {
    const environment = { AzureWebJobsStorage: "env", EventHubConnection: "env" };
    expect(await choose(both, environment)).toEqual(["env", "env", "the environment"]);
    expect(await choose(both, {})).toEqual(["local", "local", "local.settings.json"]);
    const fromDev = ["dev", "dev", expect.stringContaining("onceflow dev")];
    expect(await choose(both, environment, true)).toEqual(fromDev);
    const onlyDev = { ".onceflow/dev.json": dev(process.ppid) };
    expect(await choose(onlyDev, { EventHubConnection: "env" })).toEqual(fromDev);
  });

  test("an identity in the environment wins over a string in the file", async () => {
    const chosen = await choose(both, { AzureWebJobsStorage__accountName: "prod" });
    expect(chosen).toEqual([undefined, "local", "the environment and local.settings.json"]);
  });

  test("a dev that has died does not count, and a broken file is not quoted", async () => {
    await expect(choose({ ".onceflow/dev.json": dev(2 ** 30) }, {})).rejects.toThrow(
      "is not running",
    );
    const broken = choose({ "local.settings.json": '{"Values": secret' }, {});
    await expect(broken).rejects.toThrow(/^(?!.*secret).*is not valid JSON/);
  });

  test.each([
    [{ S: "AccountName=shop;AccountKey=secret" }, "account shop"],
    [
      { S: "BlobEndpoint=https://shop.example/?sig=secret;SharedAccessSignature=secret" },
      "shop.example",
    ],
    [{ S__accountName: "shop" }, "account shop"],
    [{ S: "secret" }, "an unknown account"],
  ])("the account of %j is named without a secret", (settings, name) => {
    expect(accountOf(settings, "S")).toBe(name);
  });
});

test("text for a terminal holds no control character, and JSON keeps its meaning", () => {
  const text = "a\u001b[2J\r\n\u007f\u009b\u202e\u2028é";
  expect(table(["h"], [[text]])[1]).toMatch(/^[ -~é]+$/);
  expect(JSON.parse(printable(JSON.stringify(text)))).toBe(text);
});
