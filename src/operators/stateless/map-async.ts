import { isPermanent } from "../../errors.js";
import type { Clock } from "../../ports/services.js";
import { checkCount, checkOptionNames } from "../../options/checks.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { type Duration, durationMs } from "../../options/duration.js";
import type { EventMetadata } from "../../values/metadata.js";
import { withTimeLimit } from "../../async/time-limit.js";
import { withItems } from "../runtime/flow.js";
import { type Item, metadataOf } from "../runtime/item.js";
import type { CallResult } from "../runtime/kept-results.js";
import { throwIfOutage, type Transform } from "./transform.js";

export interface MapAsyncOptions {
  /** Calls under way at once, per shard. Default 16. */
  readonly concurrency?: number;
  /** For each call. Default "30s". */
  readonly timeout?: Duration;
  /** How often a failed call is repeated while no other call succeeds. Default 3. */
  readonly retries?: number;
}

const FIRST_BACK_OFF_MS = 200;
const MAX_BACK_OFF_MS = 10_000;

export function mapAsync(
  callback: (event: unknown, metadata: EventMetadata & { signal: AbortSignal }) => unknown,
  options: MapAsyncOptions,
  where: string,
): Transform {
  checkOptionNames(options, ["concurrency", "timeout", "retries"], where);
  const concurrency = checkCount(options.concurrency ?? 16, 1, 10_000, `${where}, concurrency`);
  const timeoutMs = durationMs(options.timeout ?? "30s", `${where}, timeout`, 1);
  const retries = checkCount(options.retries ?? 3, 0, 100, `${where}, retries`);

  async function callOnce(item: Item, clock: Clock): Promise<unknown> {
    const abort = new AbortController();
    const metadata = { ...metadataOf(item), signal: abort.signal };
    try {
      return await withTimeLimit(clock, timeoutMs, "a call", () => callback(item.value, metadata));
    } catch (error) {
      abort.abort(error);
      throw error;
    }
  }

  return async (input, step, evaluation) => {
    const { gauge, kept, services } = evaluation;
    let successes = 0;

    async function callUntilSettled(item: Item): Promise<CallResult> {
      for (let failures = 1, successesBefore = successes; ; failures++) {
        try {
          const value = await callOnce(item, services.clock);
          successes++;
          return { value };
        } catch (error) {
          if (isPermanent(error)) return { error };
          if (failures % (retries + 1) === 0) {
            // While other calls succeed the service is not down, and giving up would only add delay.
            if (successes === successesBefore || gauge.elapsedMs > gauge.allowance.ms) {
              gauge.failedSlot ??= item.slot;
              throwIfOutage(error, step, evaluation, item.uid);
            }
            successesBefore = successes;
          }
        }
        const backOffMs = FIRST_BACK_OFF_MS * 2 ** ((failures - 1) % (retries + 1));
        await services.clock.sleep(Math.min(backOffMs, MAX_BACK_OFF_MS));
      }
    }

    const results = await mapConcurrently(input.items, concurrency, async (item) => {
      if (gauge.take(item.slot)) await gauge.rest();
      const result = await kept.resultOf(step, item, () => callUntilSettled(item));
      if ("value" in result) gauge.add(result.value);
      return result;
    });
    const output: Item[] = [];
    results.forEach((result, index) => {
      const item = input.items[index] as Item;
      if ("value" in result) output.push(item.with(result.value));
      else evaluation.refuse(step, item, result.error);
    });
    return withItems(input, output);
  };
}
