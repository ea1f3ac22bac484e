import { listen, type Listener } from "../../azure/hub-listener.js";
import { registeredPlans } from "../../azure/registry.js";
import { namesakeName } from "../../pipeline/namesakes.js";
import { DEFAULT_STORAGE_CONNECTION } from "../../ports/services.js";
import { expandSettings } from "./app-config.js";
import type { AppFunction } from "./core-api.js";
import { manyEventsInput, oneEventInput, type WireOptions } from "./event-hub-wire.js";
import type { HostContext } from "./host-context.js";
import { invokeWithRetries, type TriggerInput } from "./invocation.js";

export function hubOf(
  { trigger }: AppFunction,
  { config }: HostContext,
): { hub: string; consumerGroup: string; connection: string } {
  const option = (name: string, fallback = ""): string =>
    expandSettings((trigger[name] as string | undefined) ?? fallback, config.settings);
  return {
    hub: option("eventHubName"),
    consumerGroup: option("consumerGroup", "$Default"),
    connection: option("connection"),
  };
}

/** Checks the settings, and gives the function that starts the listener. */
export function eventHubTrigger(fn: AppFunction, host: HostContext): () => Listener {
  const { app, config, connections, logger } = host;
  const { hub, consumerGroup, connection: setting } = hubOf(fn, host);
  const connection = connections.hub(setting);
  const storage = connections.storage(DEFAULT_STORAGE_CONNECTION, "blob");
  const isNamesake = registeredPlans().some(({ stages }) =>
    stages.some((stage) => stage.name === namesakeName(hub, setting)),
  );
  const isMany = String(fn.trigger.cardinality).toLowerCase() === "many";
  const wire: WireOptions = {
    consumerGroup,
    dataType: (fn.trigger.dataType as string | undefined)?.toLowerCase(),
    keepsEmptyEntries: Boolean(host.capabilities.IncludeEmptyEntriesInMessagePayload),
  };

  return () =>
    listen({
      hub,
      consumerGroup,
      connection,
      namesakeSetting: isNamesake ? setting : undefined,
      storage,
      tuning: config.eventHubs,
      logger,
      async handle(batch) {
        // Inputs are built within each attempt, so that a body that cannot be bound fails as the
        // handler would.
        const inputs: (() => TriggerInput)[] = isMany
          ? [() => manyEventsInput(batch, wire)]
          : batch.events.map((event) => () => oneEventInput(batch, event, wire));
        for (const input of inputs) {
          if (!batch.signal.aborted) await invokeWithRetries(app, fn, input, logger, batch.signal);
        }
      },
    });
}
