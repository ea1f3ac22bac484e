import { setTimeout as sleep } from "node:timers/promises";
import { hasCode, messageOf, OnceflowError } from "../../errors.js";

const FIRST_BACK_OFF_MS = 250;
const MAX_BACK_OFF_MS = 10_000;

export type Retry = <T>(work: () => Promise<T>) => Promise<T>;

/** Repeats a request through an outage. An error that names another remedy ends it at once. */
export function retrying(
  maxTries: number,
  signal: AbortSignal,
  say: (message: string) => void,
): Retry {
  let saidAtMs = -Infinity;
  return async (work) => {
    for (let tries = 1; ; tries++) {
      try {
        return await work();
      } catch (error) {
        if (hasCode(error) && error.remedy !== "retry") throw error;
        const problem = messageOf(error).split("\n", 1).join();
        if (tries >= maxTries) {
          const message = `${problem.replace(/^[A-Z_]+: |\.$/g, "")}. Check that the service is running and can be reached.`;
          throw new OnceflowError("TIMED_OUT", message, { cause: error });
        }
        // Every partition meets the same outage.
        if (performance.now() - saidAtMs > MAX_BACK_OFF_MS) {
          saidAtMs = performance.now();
          say(`Trying again: ${problem}`);
        }
      }
      const backOffMs = Math.min(FIRST_BACK_OFF_MS * 2 ** (tries - 1), MAX_BACK_OFF_MS);
      await sleep(backOffMs, undefined, { signal });
    }
  };
}
