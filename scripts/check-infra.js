// Builds and lints the templates with the real Bicep CLI, works out offline what a deployment would
// make, and compares that with the built app:  node scripts/check-infra.js [app folder]
// Exit status 3 means that there is no compiler and NuGet has none for this machine.
import { spawnSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { cpSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { driftOf, notesOn } from "../dist/src/cli/project/infra/parameters.js";
import { loadApp } from "../dist/src/cli/project/load-app.js";
import { compare } from "./infra/compare.js";
import { findBicep, isRestorable } from "./infra/find-bicep.js";

const app = resolve(process.argv[2] ?? ".");
const bicep = findBicep();
if (!bicep) {
  console.error(
    "There is no Bicep compiler. Put `bicep` on the PATH, or run `az bicep install`" +
      (isRestorable ? ", or install the .NET SDK so that this check can restore one." : "."),
  );
  process.exit(isRestorable ? 1 : 3);
}

// The compiler writes its snapshot beside the parameters, so it works on a copy.
const copy = mkdtempSync(join(tmpdir(), "onceflow-infra-"));

/** Bicep succeeds in spite of warnings, but writes them to standard error. */
function run(...args) {
  const { status, stdout, stderr } = spawnSync(bicep, args, {
    cwd: copy,
    encoding: "utf8",
    maxBuffer: Infinity,
    env: { ...process.env, DOTNET_SYSTEM_GLOBALIZATION_INVARIANT: "1" },
  });
  if (status === 0 && stderr.trim() === "") return stdout;
  const complaints = stderr.replaceAll(copy, "infra").trim();
  throw new Error(`FAILED  bicep ${args[0]} ${args[1] ?? ""}\n${complaints}`);
}

async function check() {
  cpSync(join(app, "infra"), copy, { recursive: true });
  console.log(run("--version").trim());
  // Each of these takes in every module that main.bicep uses.
  const template = JSON.parse(run("build", "main.bicep", "--stdout"));
  run("build-params", "main.bicepparam", "--stdout");
  run("lint", "main.bicep");
  run("lint", "main.bicepparam");
  console.log("ok      the templates and parameters build and lint with no warnings");

  const place = ["--resource-group", "check", "--location", "westeurope"];
  run("snapshot", "main.bicepparam", "--subscription-id", randomUUID(), ...place);
  const snapshot = JSON.parse(readFileSync(join(copy, "main.snapshot.json"), "utf8"));
  const { plans } = await loadApp(app);
  const claims = [
    ["Bicep could work out every resource", snapshot.diagnostics.length === 0],
    ["pipelines.json is current (`npm run infra` writes it)", driftOf(copy, plans).length === 0],
    ...compare({ resources: snapshot.predictedResources, template, plans }),
  ];
  for (const [claim, holds] of claims) console.log(`${holds ? "ok    " : "FAILED"}  ${claim}`);
  for (const note of notesOn(plans)) console.log(`note    ${note}`);
  return claims.every(([, holds]) => holds);
}

const hasPassed = await check().catch((error) => console.error(error.message));
rmSync(copy, { recursive: true, force: true });
// The app may have left a timer running.
process.stdout.write("", () => process.exit(hasPassed ? 0 : 1));
