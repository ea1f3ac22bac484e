import { setTimeout as sleep } from "node:timers/promises";

/** Far beyond the longest back-off, even on a machine that is busy with other work. */
const STALL_MS = 120_000;

/** Waits for as long as `look` keeps reporting a `progress` that is higher than any before. */
export async function waitFor(
  what: string,
  look: () => Promise<Look> | Look,
  intervalMs = 50,
): Promise<void> {
  let best = { progress: -Infinity, atMs: performance.now() };
  for (;;) {
    const { isDone, progress = 0 } = await look();
    if (isDone) return;
    if (progress > best.progress) best = { progress, atMs: performance.now() };
    if (performance.now() - best.atMs > STALL_MS) {
      throw new Error(`Nothing moved for ${STALL_MS / 1000} s while waiting for ${what}.`);
    }
    await sleep(intervalMs);
  }
}

interface Look {
  readonly isDone: boolean;
  readonly progress?: number;
}
