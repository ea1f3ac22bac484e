import { setMaxListeners } from "node:events";
import { earliestEventPosition } from "@azure/event-hubs";
import { hasCode, messageOf } from "../errors.js";
import { waitUntilAborted } from "../async/abort.js";
import { waitAtMost } from "../async/time-limit.js";
import { CLOSE_LIMIT_MS, MonitoredRuntime } from "../monitor/monitored-runtime.js";
import { isNamesake } from "../pipeline/namesakes.js";
import type { Plan } from "../pipeline/plan.js";
import type { LogFields } from "../ports/services.js";
import { listen, type ListenerTuning } from "./hub-listener.js";
import { networkOutlets } from "./outlets.js";
import { toHubEvent } from "./received-event.js";
import { backOffMs, pause } from "./retry.js";
import { createAzureServices, type AzureServicesOptions } from "./services.js";
import { workerReading } from "./worker-reading.js";

const MIN_RETRY_MS = 500;
const MAX_RETRY_MS = 30_000;

export interface WorkerOptions extends AzureServicesOptions {
  /** The most events that one read of a partition brings. */
  readonly batchSize: number;
  /** How long a dead worker keeps its partitions. */
  readonly ownershipExpiryMs: number;
  /** Ends the run, once the batches in flight have finished or been given up. */
  readonly signal: AbortSignal;
}

/**
 * Runs every stage and both timers with no Functions host, until the signal. Failures are retried
 * without limit, except STALE_CODE: only newer code can go on, so the run ends with that error.
 */
export async function runWorker(plan: Plan, options: WorkerOptions): Promise<void> {
  const services = createAzureServices(options);
  const { connections, logger } = services;
  // A wrong setting should end the start, and not surface with the first row.
  const storage = connections.storage(plan.settings.connection, "blob");
  const inputs = plan.stages.map((stage) => ({ stage, from: connections.hub(stage.connection) }));
  for (const { kind, connection } of plan.resources) {
    if (kind === "hub") connections.hub(connection);
    else connections.storage(connection, kind === "table" ? "table" : "blob");
  }

  const runtime = new MonitoredRuntime(plan, services, networkOutlets);
  const stale = new AbortController();
  const ending = AbortSignal.any([options.signal, stale.signal]);
  // A callback that never resolves must not keep the partitions claimed.
  const closed = new AbortController();
  setMaxListeners(Infinity, closed.signal);
  const report = (error: unknown, fields: LogFields): void => {
    if (hasCode(error, "STALE_CODE")) stale.abort(error);
    else if (!hasCode(error, "SHUTTING_DOWN", "SOURCE_HELD", "OUT_OF_TIME")) {
      logger.error(messageOf(error), { pipeline: plan.name, ...fields });
    }
  };

  const tuning: ListenerTuning = {
    ...workerReading(options.batchSize),
    batchesPerCheckpoint: 1,
    // The log knows the real position, and drops whatever lies before it.
    startPosition: earliestEventPosition,
    balanceIntervalMs: options.ownershipExpiryMs / 6,
    ownershipExpiryMs: options.ownershipExpiryMs,
  };
  const listeners = inputs.map(({ stage, from }) =>
    listen({
      hub: stage.hub,
      consumerGroup: stage.consumerGroup,
      connection: from,
      namesakeSetting: isNamesake(stage.name) ? stage.connection : undefined,
      storage,
      tuning,
      logger,
      async handle({ partition, events, signal }) {
        const shard = { stage: stage.name, partition };
        for (let failures = 1; ; failures++) {
          try {
            const receiving = runtime.receive(shard, events.map(toHubEvent));
            return await waitUntilAborted(closed.signal, receiving);
          } catch (error) {
            const retryInMs = backOffMs(failures, MIN_RETRY_MS, MAX_RETRY_MS);
            report(error, { ...shard, failures, retryInMs });
            if (!(await pause(retryInMs, signal))) return;
          }
        }
      },
    }),
  );
  const repeat = async (timer: "tick" | "watch", intervalMs: number): Promise<void> => {
    while (await pause(intervalMs, ending)) {
      const round = runtime[timer]().catch((error: unknown) => report(error, { during: timer }));
      await waitUntilAborted(closed.signal, round);
    }
  };
  const timers = [
    repeat("tick", plan.settings.tickIntervalMs),
    repeat("watch", plan.settings.monitor.watchdogIntervalMs),
  ];
  logger.info("Worker started", { pipeline: plan.name });

  if (!ending.aborted) await new Promise((ended) => ending.addEventListener("abort", ended));
  logger.info("Worker stopping", { pipeline: plan.name });
  const stopping = Promise.all([...listeners.map((listener) => listener.stop()), ...timers]);
  await Promise.all([
    // Closing the runtime at once ends a long backlog after the batch in flight.
    runtime.close().then((how) => how === "abandoned" && closed.abort()),
    // Partitions that cannot be released in time, because storage is down, expire by themselves.
    waitAtMost(services.clock, CLOSE_LIMIT_MS, stopping),
  ]);
  await services.close();
  stale.signal.throwIfAborted();
}
