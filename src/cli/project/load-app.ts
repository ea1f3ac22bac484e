import { pathToFileURL } from "node:url";
import { registeredPlans } from "../../azure/registry.js";
import type { Settings } from "../../azure/settings.js";
import { hasCode, messageOf, OnceflowError } from "../../errors.js";
import { type AppConfig, readAppConfig } from "../../local/host/app-config.js";
import { installCoreApi } from "../../local/host/core-api.js";
import { findEntryPoints } from "../../local/host/entry-points.js";
import type { Plan } from "../../pipeline/plan.js";

export interface App {
  readonly config: AppConfig;
  readonly plans: readonly Plan[];
  readonly functionNames: readonly string[];
}

/** Runs a built app's entry points, and starts none of its functions. One app per process. */
export async function loadApp(
  directory: string,
  environment: Settings = process.env,
): Promise<App> {
  const config = await readAppConfig(directory, environment);
  const entryPoints = await builtEntryPoints(directory, config.entryGlob);
  // The app may read its settings while it loads.
  Object.assign(process.env, config.settings);
  const app = installCoreApi(() => {});
  for (const file of entryPoints) {
    await withOutputOnStderr(() => import(pathToFileURL(file).href)).catch((error: unknown) => {
      if (hasCode(error)) throw error;
      throw invalidApp(`${file} failed to load: ${messageOf(error)}`, error);
    });
  }
  const plans = registeredPlans();
  if (plans.length === 0) {
    throw invalidApp(
      `"${config.entryGlob}" registers no pipeline. Call registerPipeline there, and build again.`,
    );
  }
  return { config, plans, functionNames: app.functions.map(({ metadata }) => metadata.name) };
}

export async function builtEntryPoints(directory: string, glob: string): Promise<string[]> {
  const files = await findEntryPoints(directory, glob);
  if (files.length > 0) return files;
  throw invalidApp(`no file matches "${glob}", the "main" of package.json. Build the app first.`);
}

/** Pipeline files stand in for an app where there is none, as for `onceflow worker`. */
export async function loadPlans(files: readonly string[]): Promise<Plan[]> {
  const { loadPlan } = await import("../load-pipeline.js");
  const plans: Plan[] = [];
  for (const file of files) plans.push(await withOutputOnStderr(() => loadPlan(file)));
  return plans;
}

/** What the app prints as it loads must not mix with a command's JSON. */
async function withOutputOnStderr<T>(load: () => Promise<T>): Promise<T> {
  const write = process.stdout.write.bind(process.stdout);
  process.stdout.write = process.stderr.write.bind(process.stderr);
  try {
    return await load();
  } finally {
    process.stdout.write = write;
  }
}

function invalidApp(problem: string, cause?: unknown): OnceflowError {
  return new OnceflowError("INVALID_INPUT", problem, { cause });
}
