import { pathToFileURL } from "node:url";
import type { Listener } from "../../azure/hub-listener.js";
import { registeredPlans } from "../../azure/registry.js";
import { Connections } from "../../azure/settings.js";
import { OnceflowError } from "../../errors.js";
import type { Logger } from "../../ports/services.js";
import { hubsNeededBy } from "../hub-needs.js";
import { isDisabled, readAppConfig } from "./app-config.js";
import { installCoreApi, type AppFunction } from "./core-api.js";
import { findEntryPoints } from "./entry-points.js";
import { eventHubTrigger, hubOf } from "./event-hub-trigger.js";
import type { HostContext } from "./host-context.js";
import { serveHttp } from "./http-trigger.js";
import { logCallFor } from "./invocation.js";
import type { HubNeed } from "./messages.js";
import { timerTrigger } from "./timer-trigger.js";

export interface LoadedApp {
  readonly hubs: readonly HubNeed[];
  start(httpPort: number): Promise<RunningApp>;
}

export interface RunningApp extends Listener {
  /** Where its HTTP functions are served, if it has any. */
  readonly url: string | undefined;
}

const TRIGGER_TYPES = ["eventHubTrigger", "timerTrigger", "httpTrigger"];

/** Loads an app into this process, whose environment and working folder become the app's. */
export async function loadApp(directory: string, logger: Logger): Promise<LoadedApp> {
  const config = await readAppConfig(directory, process.env);
  const entryPoints = await findEntryPoints(directory, config.entryGlob);
  if (entryPoints.length === 0) {
    throw new OnceflowError(
      "INVALID_INPUT",
      `no file matches "${config.entryGlob}", the "main" of package.json in ${directory}. ` +
        "Build the app first.",
    );
  }
  Object.assign(process.env, config.settings);
  process.chdir(directory);
  const app = installCoreApi(logCallFor(logger));
  for (const file of entryPoints) await import(pathToFileURL(file).href);
  await app.runHooks("appStart");

  const capabilities = (await app.model?.getCapabilities({})) ?? {};
  if (capabilities.HttpUri) throw unsupported("the app enables HTTP streams");
  const connections = new Connections(config.settings);
  const host: HostContext = { app, config, connections, capabilities, logger };

  const enabled = app.functions.filter((fn) => !isDisabled(fn.metadata.name, config.settings));
  if (enabled.length === 0) logger.warn("The app has no functions to run");
  enabled.forEach(refuseOtherBindings);
  const ofType = (type: string): AppFunction[] => enabled.filter((f) => f.trigger.type === type);
  const starters = [
    ...ofType("eventHubTrigger").map((fn) => eventHubTrigger(fn, host)),
    ...ofType("timerTrigger").map((fn) => timerTrigger(fn, host)),
  ];
  const triggerHubs = ofType("eventHubTrigger")
    .map((fn) => hubOf(fn, host))
    .map(({ hub, consumerGroup }) => ({ name: hub, consumerGroups: [consumerGroup] }));

  return {
    hubs: hubsNeededBy(registeredPlans(), triggerHubs),
    async start(httpPort) {
      const web = ofType("httpTrigger");
      const server = web.length > 0 ? await serveHttp(web, host, httpPort) : undefined;
      const listeners = [...starters.map((start) => start()), ...(server ? [server] : [])];
      const functions = enabled.map(({ metadata }) => metadata.name).join(" ");
      logger.info("Host started", { functions, url: server?.url });
      return {
        url: server?.url,
        async stop() {
          await Promise.all(listeners.map((listener) => listener.stop()));
          await app.runHooks("appTerminate");
        },
      };
    },
  };
}

/**
 * The local host lacks other bindings, and running a function without them would silently drop its
 * outputs.
 */
function refuseOtherBindings({ metadata, trigger }: AppFunction): void {
  for (const [name, binding] of Object.entries(metadata.bindings)) {
    const isResponse = name === "$return" && binding.type === "http";
    if (isResponse || (binding === trigger && TRIGGER_TYPES.includes(binding.type))) continue;
    throw unsupported(
      `function "${metadata.name}" has a ${binding.type} binding`,
      `, or set AzureWebJobs.${metadata.name}.Disabled to true`,
    );
  }
}

function unsupported(what: string, alternative = ""): OnceflowError {
  return new OnceflowError(
    "INVALID_TRIGGER",
    `${what}, which the local host cannot run. Use Azure Functions Core Tools${alternative}.`,
  );
}
