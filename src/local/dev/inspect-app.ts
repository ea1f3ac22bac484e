// Loads an app without running it, and tells the parent what it needs: node inspect-app.js <folder>
// The host reads its settings before it loads the app, so this must be known before that starts.
import { pathToFileURL } from "node:url";
import { registeredPlans } from "../../azure/registry.js";
import { hasCode } from "../../errors.js";
import { namesakeConnectionsOf } from "../../pipeline/namesakes.js";
import { readAppConfig } from "../host/app-config.js";
import { installCoreApi } from "../host/core-api.js";
import { findEntryPoints } from "../host/entry-points.js";
import type { AppOutline } from "./dev-app.js";

process.on("disconnect", () => process.exit(1));
try {
  const directory = process.argv[2] ?? ".";
  const config = await readAppConfig(directory, process.env);
  Object.assign(process.env, config.settings);
  process.chdir(directory);
  const app = installCoreApi(() => undefined);
  for (const file of await findEntryPoints(directory, config.entryGlob)) {
    await import(pathToFileURL(file).href);
  }

  const plans = registeredPlans();
  const triggers = app.functions.map(({ trigger }) => trigger);
  const resources = plans.flatMap((plan) => plan.resources);
  const hubUses = [
    ...triggers.filter(({ type }) => type === "eventHubTrigger"),
    ...resources.filter(({ kind }) => kind === "hub"),
  ];
  const storageUses = [
    ...plans.map(({ settings }) => settings),
    ...resources.filter(({ kind }) => kind !== "hub"),
  ];
  const hasDashboard = triggers.some(({ route }) => /^onceflow(?:\/|$)/.test(String(route)));
  const outline: AppOutline = {
    pipelines: plans.map(({ name }) => name),
    hubConnections: hubUses.map(({ connection }) => String(connection)),
    namesakeConnections: namesakeConnectionsOf(plans),
    storageConnections: storageUses.map(({ connection }) => connection),
    dashboardPath: hasDashboard ? `/${config.routePrefix}/onceflow`.replace("//", "/") : undefined,
  };
  process.send?.(outline, () => process.exit(0));
} catch (error) {
  console.error(hasCode(error) ? error.message : error);
  process.exit(1);
}
