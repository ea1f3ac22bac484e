import { chmodSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { isRestorable } from "../../scripts/infra/find-bicep.js";
import { entryWith, salesApp } from "../cli/project/harness.js";
import { sendAndExpectRow } from "../package/deployed.js";
import { eventually, folderWith, ROOT } from "../support/apps.js";
import { runScript } from "../support/cli.js";

/** A folder of stand-in programs, written in JavaScript. */
function programs(sources) {
  const files = Object.entries(sources).map(([name, code]) => [
    name,
    `#!${process.execPath}\n${code}`,
  ]);
  const folder = folderWith(Object.fromEntries(files));
  for (const name of Object.keys(sources)) chmodSync(join(folder, name), 0o755);
  return folder;
}

test("start:func gives `func start` a working stack, and stops it afterwards", async () => {
  // The local host takes the place of Core Tools, and sees only what that would.
  const PATH = programs({
    func: `
      console.log("ARGS", process.argv.slice(2).join(" "), process.env.FUNCTIONS_WORKER_RUNTIME);
      process.argv = [process.argv[0], "host", "."];
      import(${JSON.stringify(join(ROOT, "dist/src/local/host/main.js"))});`,
  });
  const body = `p.eventHub("orders").keyBy((o) => o.shop).aggregate("n", { n: count() }).to(tableSink("Counts"));`;
  const cwd = salesApp({ "app.js": entryWith({ sales: body }) });
  const script = runScript("scripts/start-func.js", ["--verbose"], { cwd, env: { PATH } });
  await eventually(() => expect(script.stderr).toContain("Host started"));
  expect(script.stdout).toContain("ARGS start --verbose node");

  const [hubConnectionString, storageConnectionString] = [
    ...script.stderr.matchAll(/export \w+='(.*)'/g),
  ].map(([, value]) => value);
  await sendAndExpectRow(
    { hubConnectionString, storageConnectionString },
    {
      hub: "orders",
      events: [{ shop: "a" }, { shop: "a" }],
      table: "Counts",
      row: { key: "a", n: 2 },
    },
  );
  script.child.kill("SIGTERM");
  expect(await script.exited).toBe(0);
  await expect(
    fetch(/BlobEndpoint=([^;]+)/.exec(storageConnectionString)[1]),
  ).rejects.toMatchObject({ cause: { code: "ECONNREFUSED" } });
});

test("start:func ends as `func` does", async () => {
  const env = { PATH: programs({ func: "process.exit(7)" }) };
  expect(await runScript("scripts/start-func.js", [], { cwd: salesApp(), env }).exited).toBe(7);
});

test("start:func says how to get `func`", async () => {
  const script = runScript("scripts/start-func.js", [], { env: { PATH: programs({}) } });
  expect(await script.exited).toBe(1);
  expect(script.stderr).toMatch(/no `func` on the PATH.*azure-functions-core-tools@4/s);
});

test("check:infra fails with no usable compiler, and says how to get one", async () => {
  const PATH = programs({ bicep: 'console.log("Bicep CLI version 0.30.3 (0)")' });
  const script = runScript("scripts/check-infra.js", [], { env: { PATH, XDG_CACHE_HOME: PATH } });
  expect(await script.exited).toBe(isRestorable ? 1 : 3);
  expect(script.stderr).toMatch(/not Bicep 0.47 or later.*no Bicep compiler.*az bicep install/s);
});

test("check:infra finds the Azure CLI's compiler, and takes a warning for a failure", async () => {
  const folder = programs({
    az: "",
    "bin/bicep": `
      if (process.argv[2] === "--version") console.log("Bicep CLI version 1.0.0 (0)");
      else console.error("Warning BCP000: something");`,
  });
  const env = { PATH: folder, AZURE_CONFIG_DIR: folder };
  const script = runScript("scripts/check-infra.js", [ROOT], { env });
  expect(await script.exited).toBe(1);
  expect(script.stdout).toBe("Bicep CLI version 1.0.0 (0)\n");
  expect(script.stderr).toMatch(/FAILED {2}bicep build main.bicep\nWarning BCP000/);
});
