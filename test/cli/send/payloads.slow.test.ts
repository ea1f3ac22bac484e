import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { Decimal, foreachBatch, pipeline } from "onceflow";
import { createAzureServices } from "../../../src/azure/services.js";
import { createRuntime } from "../../../src/engine/runtime.js";
import { startLocalStack } from "../../../src/local/stack.js";
import { planOf } from "../../../src/pipeline/plan.js";
import { avroRecord, captureFile, container } from "../../formats/support.js";
import { folderWith } from "../../support/apps.js";
import { onceflow } from "../../support/cli.js";

let stack, services;
beforeAll(async () => {
  stack = await startLocalStack([], { partitions: 1 });
  services = createAzureServices({ settings: stack.settings });
});
afterAll(() => services.close().then(() => stack.close()));

/** Sends the files to a real hub, and gives what a source with these options makes of them. */
async function sent(name, files, flags, options, rowOf = (record) => record) {
  stack.provide([{ name, consumerGroups: ["onceflow"] }]);
  const cwd = folderWith({});
  for (const [file, bytes] of Object.entries(files)) writeFileSync(join(cwd, file), bytes);
  const command = onceflow(["send", name, ...Object.keys(files), ...flags], {
    cwd,
    env: stack.settings,
  });
  expect(await command.exited, command.stderr).toBe(0);
  const [rows, warnings] = [[], []];
  const sink = foreachBatch((batch) => void rows.push(...batch.map(({ value }) => value)));
  const app = pipeline(name, (p) => p.eventHub(name, options).map(rowOf).to(sink));
  const logger = {
    ...services.logger,
    info() {},
    debug() {},
    warn: (message) => warnings.push(message),
  };
  const runtime = createRuntime(
    planOf(app),
    Object.create(services, { logger: { value: logger } }),
  );
  await runtime.drain({ stage: name, partition: "0" });
  await runtime.close();
  return { rows, warnings, stderr: command.stderr };
}

test("a line that is not JSON is sent", async () => {
  const { rows } = await sent("junk", { "a.jsonl": "not json at all\n" }, [], { format: "text" });
  expect(rows).toEqual(["not json at all"]);
});

test("amounts and codes reach the source as they were written, and a near miss is logged", async () => {
  const files = {
    "a.csv": "code,amount\n1.10,98765432109876543.21\n1.1,2.50",
    "b.jsonl": '{"Code":"x","amount":98765432109876543.21}',
  };
  const { rows, warnings } = await sent("money", files, ["--text", "code"], {
    decimals: ["amount"],
  });
  const amount = Decimal.from("98765432109876543.21");
  expect(rows).toEqual([
    { code: "1.10", amount },
    { code: "1.1", amount: Decimal.from("2.50") },
    { Code: "x", amount },
  ]);
  expect(warnings).toEqual([expect.stringContaining('ignoreCase: ["code"]')]);
});

test.each([
  ["json", []],
  ["avro", ["--keep-avro"]],
])("an Avro file is sent as %s", async (format, flags) => {
  const rows = [{ id: 1 }, { id: 2 }, { id: 3 }];
  const files = { a: container(avroRecord({ id: "long" }), rows, "deflate") };
  const result = await sent(format, files, [...flags, "--partition-key", "id"], { format });
  expect(result.rows).toEqual(rows);
});

test("a captured delete and its empty tombstone keep their properties and time", async () => {
  const at = "3/4/2026 1:21:05 PM";
  const events = [
    { at, body: '{"op":"d","before":{"id":7}}', properties: { n: 1 }, system: { device: "d" } },
    { at, body: null },
  ];
  const { rows, warnings, stderr } = await sent(
    ...["captured", { a: captureFile(events) }, []],
    { format: "debezium", eventTime: (_, { properties }) => properties.capturedTime },
    (row, { isDelete, eventTime, properties }) => [
      row,
      isDelete,
      eventTime,
      properties.n,
      properties.device,
    ],
  );
  expect(stderr).toMatch(/capturedTime[^]*Sent 2 events/);
  expect(rows).toEqual([[{ id: 7 }, true, new Date("2026-03-04T13:21:05Z"), 1, "d"]]);
  expect(warnings).toEqual([]);
});
