import type { Listener } from "../../azure/hub-listener.js";
import { pause } from "../../azure/retry.js";
import { expandSettings } from "./app-config.js";
import type { AppFunction } from "./core-api.js";
import type { HostContext } from "./host-context.js";
import { invokeWithRetries } from "./invocation.js";
import { parseSchedule } from "./ncrontab.js";

const LONGEST_PAUSE_MS = 3_600_000;
const TIMER = { Schedule: { AdjustForDST: true }, ScheduleStatus: null, IsPastDue: false };

/** Checks the schedule, and gives the function that starts the timer. Runs never overlap. */
export function timerTrigger(fn: AppFunction, host: HostContext): () => Listener {
  const next = parseSchedule(expandSettings(String(fn.trigger.schedule), host.config.settings));
  const stopping = new AbortController();
  const { signal } = stopping;
  const input = () => ({ data: { json: JSON.stringify(TIMER) } });

  const keepFiring = async (): Promise<void> => {
    let dueMs = fn.trigger.runOnStartup ? Date.now() : next(Date.now());
    while (await pause(Math.min(dueMs - Date.now(), LONGEST_PAUSE_MS), signal)) {
      if (Date.now() < dueMs) continue;
      await invokeWithRetries(host.app, fn, input, host.logger, signal);
      dueMs = next(Date.now());
    }
  };
  return () => {
    const firing = keepFiring();
    return {
      stop() {
        stopping.abort();
        return firing;
      },
    };
  };
}
