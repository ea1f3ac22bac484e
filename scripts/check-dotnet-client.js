// Runs the .NET Event Hubs client, which the Functions host is built on, against the local hub.
// It needs the .NET SDK (8 or later) and a build in dist/.
import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const project = fileURLToPath(new URL("../test/dotnet/ClientCheck.csproj", import.meta.url));
const built = (path) => new URL(`../dist/src/${path}`, import.meta.url);
const env = {
  ...process.env,
  DOTNET_CLI_TELEMETRY_OPTOUT: "1",
  DOTNET_CLI_WORKLOAD_UPDATE_NOTIFY_DISABLE: "1",
  DOTNET_NOLOGO: "1",
};

async function dotnet(...args) {
  const [status] = await once(spawn("dotnet", args, { env, stdio: "inherit" }), "exit");
  if (status !== 0) throw new Error(`dotnet ${args[0]} failed.`);
}

/** An event fetched with the JavaScript SDK must look as it does in the host's JSON. */
async function compareProperties(connectionString, hostJson) {
  const { AzureHub } = await import(built("azure/event-hub.js"));
  const forms = await import(built("values/properties.js"));
  const hub = new AzureHub("orders", { connectionString });
  const range = { from: { sequenceNumber: 0 }, throughSequenceNumber: 0, maxEvents: 1 };
  const [fetched] = await hub
    .read({ ...range, consumerGroup: "$Default", partition: "2", maxBytes: Infinity })
    .finally(() => hub.close());
  const { properties, system } = JSON.parse(hostJson);
  assert.deepEqual(fetched.properties, forms.canonicalProperties(properties));
  assert.deepEqual(fetched.systemProperties, forms.canonicalSystemProperties(system));
  console.log("ok      the JavaScript SDK's properties come out as .NET's do");
}

async function check(scratch) {
  if (spawnSync("dotnet", ["--version"], { env }).status !== 0) {
    throw new Error("This check needs the .NET SDK, 8 or later, with `dotnet` on the PATH.");
  }
  if (!existsSync(built("local/hub/index.js"))) throw new Error("Run `npm run build` first.");
  const output = join(scratch, "out");
  // Build servers would outlive this script.
  await dotnet(
    "build",
    project,
    "--disable-build-servers",
    "--artifacts-path",
    scratch,
    "-o",
    output,
  );

  const { startLocalHub } = await import(built("local/hub/index.js"));
  const hubs = ["orders", "processed"].map((name) => ({ name, partitions: 4 }));
  const server = await startLocalHub({ hubs });
  try {
    const hostJsonFile = join(scratch, "properties.json");
    await dotnet(join(output, "ClientCheck.dll"), server.connectionString, hostJsonFile);
    await compareProperties(server.connectionString, readFileSync(hostJsonFile, "utf8"));
  } finally {
    await server.close();
  }
}

const scratch = mkdtempSync(join(tmpdir(), "onceflow-dotnet-"));
try {
  await check(scratch);
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
