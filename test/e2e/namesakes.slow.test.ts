import { expect, test } from "vitest";
import { command } from "../cli/project/harness.js";
import { eventually, folderWith } from "../support/apps.js";
import { onceflow } from "../support/cli.js";
import { readTable } from "../support/tables.js";

const env = { EventHubConnection: "", West: "", AzureWebJobsStorage: "" };

const regions = `
  import { pipeline, sum, tableSink } from "onceflow";
  export default pipeline("regions", (p) => {
    p.eventHub("orders")
      .union(p.eventHub("orders", { connection: "West" }))
      .keyBy((_, { source }) => source)
      .aggregate("totals", { total: sum((order) => order.n) })
      .to(tableSink("Totals"));
  }, { tickInterval: "1m" });`;

test("dev runs hubs of one name on two local servers", { timeout: 600_000 }, async () => {
  const cwd = folderWith({
    "regions.ts": regions,
    "east.jsonl": '{"n":1}\n{"n":2}\n{"n":4}\n',
    "west.jsonl": '{"n":100}\n{"n":"many"}\n',
  });
  const call = (line) => command(line.split(" "), { cwd, env });
  const dev = onceflow("dev regions.ts --json --port 0 --partitions 1".split(" "), { cwd, env });
  await eventually(() => expect(dev.stdout, dev.stderr).toContain('"event":"ready"'));
  const { storageConnectionString } = JSON.parse(dev.stdout.split("\n")[0]);
  // A listener that shared the other's checkpoints would never get its partition.
  await eventually(() =>
    expect(dev.stderr.match(/Reading a partition.*orders\b/g)).toHaveLength(2),
  );

  expect((await call("send orders east.jsonl")).status).toBe(0);
  expect((await call("send orders west.jsonl --connection West")).status).toBe(0);
  await eventually(async () => {
    const rows = await readTable(storageConnectionString, "Totals");
    expect(Object.fromEntries(rows.map(({ key, total }) => [key, total]))).toEqual({
      "orders@EventHubConnection": 7,
      "orders@West": 100,
    });
  });

  const status = await call("status regions.ts");
  expect(status.stdout).toContain("orders@EventHubConnection/0");
  expect(status.stdout).toContain("orders@West/0");
  const doctor = await call("doctor regions.ts");
  expect(doctor.stdout).toMatch(/hub "orders" of West\W+exists/);
  expect(doctor.stdout).toMatch(/hub "orders" of EventHubConnection\W+exists/);

  dev.child.kill("SIGINT");
  expect(await dev.exited).toBe(0);
});
