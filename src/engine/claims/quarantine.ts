import { waitAtMost } from "../../async/time-limit.js";
import { Turns } from "../../async/turns.js";
import type { Clock } from "../../ports/services.js";

/** Work that has gone on for this long without killing the process is not waited for. */
const WAIT_FOR_OTHERS_MS = 30_000;

/** Lets suspect work run with no other user code in the process, so that a death is its own. */
export class Quarantine {
  readonly #turns = new Turns();
  #lastAlone: Promise<unknown> | undefined;
  readonly #running = new Set<Promise<unknown>>();

  /** For ordinary work, of which any amount may run at once. */
  async beside<T>(work: () => Promise<T>): Promise<T> {
    while (this.#turns.isBusy) await this.#lastAlone;
    const running = work();
    this.#running.add(running);
    return running.finally(() => this.#running.delete(running));
  }

  alone<T>(clock: Clock, work: () => Promise<T>): Promise<T> {
    const turn = this.#turns.take(async () => {
      await waitAtMost(clock, WAIT_FOR_OTHERS_MS, Promise.allSettled(this.#running));
      return work();
    });
    this.#lastAlone = turn.catch(() => undefined);
    return turn;
  }
}
