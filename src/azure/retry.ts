import { setTimeout as sleep } from "node:timers/promises";

/** Resolves early, with false, if the signal is raised. */
export function pause(ms: number, signal: AbortSignal): Promise<boolean> {
  return sleep(Math.max(ms, 0), true, { signal }).catch(() => false);
}

/** Doubles with each failure, give or take a fifth, so that instances do not retry in step. */
export function backOffMs(failures: number, minimumMs: number, maximumMs: number): number {
  const doubled = minimumMs * 2 ** Math.min(failures - 1, 30);
  return Math.round(Math.min(doubled * (0.8 + 0.4 * Math.random()), maximumMs));
}
