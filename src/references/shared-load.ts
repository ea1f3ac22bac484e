import { OnceflowError } from "../errors.js";
import { formatDuration } from "../options/duration.js";
import type { Clock } from "../ports/services.js";
import { withTimeLimit } from "../async/time-limit.js";

/** Longer than storage may take over one request, so that its own error comes first. */
const SILENCE_LIMIT_MS = 120_000;
/** A download shows no progress until it ends, so it gets extra time, at this slowest speed. */
const SLOWEST_BYTES_PER_MS = 512;
/** A batch must end well within the function's timeout, however long the load takes. */
const WAIT_LIMIT_MS = 300_000;

export interface LoadWatch {
  /** Aborted when the load is given up. */
  readonly signal: AbortSignal;
  /** Says that the load is alive, and how much it is about to download. */
  readonly progressed: (bytesToCome?: number) => void;
}

/**
 * One load for all who ask while it runs. It may take any time, and is given up only when it falls
 * silent. Those who ask wait for a limited time, and join the same load when they try again.
 */
export class SharedLoad<T> {
  #running: Promise<T> | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly load: (watch: LoadWatch) => Promise<T>,
  ) {}

  join(): Promise<T> {
    const running = (this.#running ??= this.#run().finally(() => (this.#running = undefined)));
    return withTimeLimit(this.clock, WAIT_LIMIT_MS, "the load, which goes on,", () => running);
  }

  async #run(): Promise<T> {
    const controller = new AbortController();
    let cancelTimer = (): void => undefined;
    try {
      return await new Promise<T>((resolve, reject) => {
        const progressed = (bytesToCome = 0): void => {
          controller.signal.throwIfAborted();
          const limitMs = SILENCE_LIMIT_MS + Math.ceil(bytesToCome / SLOWEST_BYTES_PER_MS);
          cancelTimer();
          cancelTimer = this.clock.timeout(limitMs, () => {
            const error = stalled(limitMs);
            reject(error);
            controller.abort(error);
          });
        };
        progressed();
        this.load({ signal: controller.signal, progressed }).then(resolve, reject);
      });
    } finally {
      cancelTimer();
    }
  }
}

function stalled(limitMs: number): OnceflowError {
  return new OnceflowError(
    "TIMED_OUT",
    `the load made no progress for ${formatDuration(limitMs)}, and will start again. ` +
      "Check that the storage account can be reached.",
  );
}
