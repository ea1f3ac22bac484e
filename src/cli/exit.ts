export const EXIT = { success: 0, failure: 1, usage: 2, findings: 3, interrupted: 130 } as const;

export const EXIT_GRACE_MS = 1000;
const STOP_SIGNALS = ["SIGINT", "SIGTERM"] as const;

/** Lets output drain, then cuts off any socket or timer that the user's code left open. */
export function exitSoon(): void {
  setTimeout(() => process.exit(), EXIT_GRACE_MS).unref();
}

/** From now on, the first signal asks the command to stop. */
export function abortOnSignal(stop: AbortController): void {
  const onSignal = (): void => {
    // With no listener, a second signal ends the process at once.
    for (const signal of STOP_SIGNALS) process.off(signal, onSignal);
    stop.abort();
  };
  for (const signal of STOP_SIGNALS) process.on(signal, onSignal);
}
