import { setTimeout as sleep } from "node:timers/promises";
import { hasCode, OnceflowError } from "../../errors.js";

const BACK_OFFS_MS = [200, 400, 800];

/** What the engine says of retrying, which stops being true here. */
const PROMISE_TO_RETRY = / (?:The shard waits and tries again|This is taken for an outage[^.]*)\./;

/** A host would retry an outage for ever. Someone is waiting for this command, so it gives up. */
export async function withRetries<T>(work: () => Promise<T>): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await work();
    } catch (error) {
      if (!hasCode(error) || error.remedy !== "retry") throw error;
      // A lookup takes bad reference data for an outage, but a file will not get better.
      if (hasCode(error.cause, "INVALID_INPUT")) throw error.cause;
      const backOffMs = BACK_OFFS_MS[tries - 1];
      if (backOffMs === undefined) {
        const problem = error.message.slice(`${error.code}: `.length).replace(PROMISE_TO_RETRY, "");
        throw new OnceflowError(error.code, `gave up after ${tries} tries. ${problem}`);
      }
      await sleep(backOffMs);
    }
  }
}
