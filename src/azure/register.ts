import { AsyncLocalStorage } from "node:async_hooks";
import { app, type EventHubFunctionOptions, type InvocationContext } from "@azure/functions";
import type { TokenCredential } from "@azure/identity";
import { invalidPipeline, OnceflowError } from "../errors.js";
import type { MonitoredRuntime } from "../monitor/monitored-runtime.js";
import { checkOptionNames } from "../options/checks.js";
import { planOf, type Pipeline, type Plan } from "../pipeline/plan.js";
import { tickName, triggerName, watchdogName } from "./function-names.js";
import { addPlan, isRegistrationSuspended } from "./registry.js";
import { consoleLogger, formatEntry, loggerFrom } from "./system.js";
import { decodeTrigger } from "./trigger-batch.js";

export interface RegisterOptions {
  /**
   * Signs in for onceflow's own clients wherever a connection is identity-based. The trigger
   * belongs to the Functions host, which always uses the identity that the settings name.
   */
  readonly credential?: TokenCredential | undefined;
}

export function checkRegisterOptions(options: RegisterOptions, where: string): RegisterOptions {
  checkOptionNames(options, ["credential"], where);
  const { credential } = options;
  if (credential == null || typeof credential.getToken === "function") return options;
  throw invalidPipeline(`${where}, credential`, "give a credential from @azure/identity.");
}

// Without a policy the host moves past a batch that failed. Delays are rounded to whole seconds,
// and a minimum of zero would never grow.
const RETRY_FOREVER = {
  strategy: "exponentialBackoff",
  maxRetryCount: -1,
  minimumInterval: 1000,
  maximumInterval: 30_000,
} as const;

/**
 * Registers the functions that run a pipeline: an Event Hubs trigger for each of its hubs, a tick
 * and a watchdog. Call it once per pipeline, while the app's entry point loads.
 */
export function registerPipeline(pipeline: Pipeline, options: RegisterOptions = {}): void {
  const plan = planOf(pipeline);
  checkRegisterOptions(options, "registerPipeline");
  if (isRegistrationSuspended()) return;
  addPlan(plan, process.env);
  const runtime = lazyRuntime(plan, options);

  for (const stage of plan.stages) {
    // The library passes `dataType` on, though its types lack it. Any other value loses bodies.
    const trigger: EventHubFunctionOptions & { dataType: "binary" } = {
      connection: stage.connection,
      eventHubName: stage.hub,
      consumerGroup: stage.consumerGroup,
      cardinality: "many",
      dataType: "binary",
      retry: RETRY_FOREVER,
      handler: (bodies, context) =>
        logTo(context, () => {
          const { partition, events } = decodeTrigger(bodies, context.triggerMetadata);
          return runtime.receive({ stage: stage.name, partition }, events);
        }),
    };
    app.eventHub(triggerName(plan.name, stage.name), trigger);
  }
  app.timer(tickName(plan.name), {
    schedule: scheduleOf(plan.settings.tickIntervalMs),
    // The next tick does whatever a missed one would have, so the host need not record them.
    useMonitor: false,
    handler: (_timer, context) => logTo(context, () => runtime.tick()),
  });
  // A timer of its own, so that a tick that hangs cannot silence the alerts.
  app.timer(watchdogName(plan.name), {
    schedule: scheduleOf(plan.settings.monitor.watchdogIntervalMs),
    useMonitor: false,
    handler: (_timer, context) => logTo(context, () => runtime.watch()),
  });
  app.hook.appTerminate(() => runtime.close());
}

/** A plan's intervals divide a minute or an hour. */
function scheduleOf(intervalMs: number): string {
  const seconds = intervalMs / 1000;
  if (seconds < 60) return `*/${seconds} * * * * *`;
  return seconds < 3600 ? `0 */${seconds / 60} * * * *` : "0 0 * * * *";
}

/** The platform limits start-up time, so the engine and the SDKs load with the first invocation. */
function lazyRuntime(
  plan: Plan,
  { credential }: RegisterOptions,
): Pick<MonitoredRuntime, "receive" | "tick" | "watch"> & { close(): Promise<void> } {
  const startedAtMs = Date.now();
  const load = async () => {
    const [{ MonitoredRuntime }, { createAzureServices }, { networkOutlets }] = await Promise.all([
      import("../monitor/monitored-runtime.js"),
      import("./services.js"),
      import("./outlets.js"),
    ]);
    const services = createAzureServices({ credential, logger: invocationLogger });
    return { runtime: new MonitoredRuntime(plan, services, networkOutlets, startedAtMs), services };
  };
  let loaded: ReturnType<typeof load> | undefined;
  let isClosed = false;
  const open = async (): Promise<MonitoredRuntime> => {
    if (!isClosed) return (await (loaded ??= load())).runtime;
    throw new OnceflowError(
      "SHUTTING_DOWN",
      `pipeline "${plan.name}" is stopping on this instance.`,
    );
  };
  return {
    receive: async (shard, events) => (await open()).receive(shard, events),
    tick: async () => (await open()).tick(),
    watch: async () => (await open()).watch(),
    async close() {
      isClosed = true;
      if (!loaded) return;
      const { runtime, services } = await loaded;
      await runtime.close().finally(() => services.close());
    },
  };
}

const invocations = new AsyncLocalStorage<{ context: InvocationContext | undefined }>();
const outsideInvocations = consoleLogger();

/** Entries written through the context carry the invocation's id in Application Insights. */
const invocationLogger = loggerFrom((level, message, fields) => {
  const context = invocations.getStore()?.context;
  if (context) context[level](formatEntry(message, fields));
  else outsideInvocations[level](message, fields);
});

async function logTo(context: InvocationContext, work: () => Promise<void>): Promise<void> {
  const invocation: { context: InvocationContext | undefined } = { context };
  try {
    await invocations.run(invocation, work);
  } finally {
    // Timers and sockets outlive the invocation that made them, and its context must not.
    invocation.context = undefined;
  }
}
