import { expect, test } from "vitest";
import { listen, send } from "../local/hub/harness.js";
import { eventually, folderWith } from "../support/apps.js";
import { onceflow } from "../support/cli.js";

const PIPELINE = `
  import { foreachBatch, pipeline } from "onceflow";
  export default pipeline("sizes", (p) => p.eventHub("orders").to(foreachBatch(() => {})));`;

test.each(["hub", "dev"])("%s keeps what --max-partition-mib allows, and warns", async (name) => {
  const args = [name, "sizes.js", "--json", "--port", "0", "--max-partition-mib", "1"];
  const run = onceflow(args, { cwd: folderWith({ "sizes.js": PIPELINE }) });
  const said = await eventually(() => {
    expect(run.stdout).toContain('"hubs"');
    return JSON.parse(run.stdout.split("\n")[0]);
  });
  const hub = { connectionString: said.connectionString ?? said.hubConnectionString };

  for (let event = 0; event < 4; event++) await send(hub, [JSON.stringify("x".repeat(400_000))]);
  const kept = await listen(hub, { group: "onceflow" }).take(2);
  expect(kept.map((event) => event.sequenceNumber)).toEqual([2, 3]);

  run.child.kill("SIGTERM");
  expect(await run.exited).toBe(0);
  expect(run.stderr.split("\n").filter((line) => line.includes("dropping"))).toEqual([
    expect.stringMatching(/partition 0 of the local hub "orders" .* 1 MiB.*--max-partition-mib/),
  ]);
});
