import { deadLetterCodeOf, messageOf } from "../../errors.js";
import type { Hub, OutgoingEvent } from "../../ports/hub.js";
import { runsOf } from "../../ports/hub-runs.js";
import { unlessAborted } from "../../async/abort.js";

/** The Basic tier takes 256 KB, and every other tier more. */
const ALWAYS_FITS_BYTES = 250_000;

/** Gives the events that the hub will never take. */
export async function sendInOrder<E extends OutgoingEvent>(
  hub: Hub,
  partition: string,
  events: readonly E[],
): Promise<OrderedSend<E>["refused"]> {
  const send = new OrderedSend(hub, partition, events);
  await send.finish();
  return send.refused;
}

/**
 * One partition's events, sent one request after another: a reader drops whatever is not past the
 * last stamp that it saw, so an event that overtook another would lose it.
 */
export class OrderedSend<E extends OutgoingEvent> {
  /** The events that the hub will never take. */
  readonly refused: { readonly event: E; readonly reason: string }[] = [];
  readonly #unsent: E[][];

  constructor(
    private readonly hub: Hub,
    private readonly partition: string,
    events: readonly E[],
  ) {
    // An event that the hub might refuse goes alone, so that a refusal names it.
    this.#unsent = runsOf(events, ALWAYS_FITS_BYTES);
  }

  /** After a failure it can be called again, and starts with the first run not acknowledged. */
  async finish(signal?: AbortSignal): Promise<void> {
    for (const run of [...this.#unsent]) {
      const reason = await unlessAborted(signal, () => this.#send(run, signal));
      if (reason !== undefined) this.refused.push({ event: run[0] as E, reason });
      this.#unsent.shift();
    }
  }

  /** Gives the reason if the hub refuses the run. */
  async #send(run: readonly E[], signal: AbortSignal | undefined): Promise<string | undefined> {
    const { hub, partition } = this;
    try {
      await hub.send({ partition }, run, signal);
      return undefined;
    } catch (error) {
      if (deadLetterCodeOf(error) !== "TOO_LARGE") throw error;
      // Thrown as it is, the refusal would condemn the events that follow too.
      if (run.length > 1) throw new Error(messageOf(error), { cause: error });
      return messageOf(error);
    }
  }
}
