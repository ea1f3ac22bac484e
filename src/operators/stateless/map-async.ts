import { isPermanent } from "../../errors.js";
import type { Clock } from "../../ports/services.js";
import { checkCount, checkOptionNames } from "../../options/checks.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { type Duration, durationMs } from "../../options/duration.js";
import type { EventMetadata } from "../../values/metadata.js";
import { withTimeLimit } from "../../async/time-limit.js";
import { withItems } from "../runtime/flow.js";
import { type Item, metadataOf } from "../runtime/item.js";
import { throwIfOutage, type Transform } from "./transform.js";

export interface MapAsyncOptions {
  /** Calls under way at once, per shard. Default 16. */
  readonly concurrency?: number;
  /** For each call. Default "30s". */
  readonly timeout?: Duration;
  /** How often a failed call is repeated before the whole batch is tried again. Default 3. */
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

  async function callWithRetries(item: Item, clock: Clock): Promise<unknown> {
    for (let attempt = 0; ; attempt++) {
      const abort = new AbortController();
      const metadata = { ...metadataOf(item), signal: abort.signal };
      try {
        return await withTimeLimit(clock, timeoutMs, "a call", () =>
          callback(item.value, metadata),
        );
      } catch (error) {
        abort.abort(error);
        if (isPermanent(error) || attempt === retries) throw error;
      }
      await clock.sleep(Math.min(FIRST_BACK_OFF_MS * 2 ** attempt, MAX_BACK_OFF_MS));
    }
  }

  return async (input, step, evaluation) => {
    const results = await mapConcurrently(input.items, concurrency, async (item) => {
      try {
        return { item: item.with(await callWithRetries(item, evaluation.services.clock)) };
      } catch (error) {
        throwIfOutage(error, step, evaluation);
        return { item, error };
      }
    });
    const output: Item[] = [];
    for (const { item, error } of results) {
      if (error === undefined) output.push(item);
      else evaluation.refuse(step, item, error);
    }
    return withItems(input, output);
  };
}
