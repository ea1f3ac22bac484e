import { Quarantine } from "../engine/claims/quarantine.js";
import { storeDeadLetters } from "../engine/dead-letters/letters.js";
import { createRuntime, type Runtime } from "../engine/runtime.js";
import type { ShardId } from "../log/paths.js";
import type { Plan } from "../pipeline/plan.js";
import type { HubEvent } from "../ports/hub.js";
import type { Services } from "../ports/services.js";
import { waitAtMost, withTimeLimit } from "../async/time-limit.js";
import type { Outlets } from "./outlets.js";
import { Recorder } from "./recorder.js";
import { storeOf, type Timer } from "./stored.js";
import { Watchdog } from "./watchdog.js";

const PROBE_LIMIT_MS = 30_000;
/** How long an invocation waits for its held shard before it leaves the events for later. */
const HOLD_WAIT_MS = 30_000;
/** An invocation starts no batch after this, which leaves the last well within the host's 30 minutes. */
export const INVOCATION_WORKS_FOR_MS = 5 * 60_000;
const TICK_WAIT_SHARE = 0.8;
/** Platforms commonly kill a process 30 seconds after asking it to stop. */
const BATCH_GRACE_MS = 20_000;
const STATUS_GRACE_MS = 5000;
/** The longest that `close` takes. */
export const CLOSE_LIMIT_MS = BATCH_GRACE_MS + STATUS_GRACE_MS;

// Any pipeline's code can kill the process, so they all share one.
const quarantine = new Quarantine();

/** The engine as an app or a worker runs it: with progress, metrics, stored status and alerts. */
export class MonitoredRuntime {
  readonly #runtime: Runtime;
  readonly #recorder: Recorder;
  readonly #watchdog: Watchdog;

  constructor(
    private readonly plan: Plan,
    private readonly services: Services,
    outlets: Outlets,
    startedAtMs?: number,
  ) {
    const recorder = (this.#recorder = new Recorder(plan, services));
    this.#runtime = createRuntime(plan, services, {
      startedAtMs,
      quarantine,
      onBatch: (report) => recorder.delivered(report),
      onFailure: (shard, error) => recorder.failed(shard, error),
      async writeDeadLetters(path, lines) {
        await storeDeadLetters(storeOf(plan, services), path, lines);
        recorder.refusedRows.note(path);
      },
    });
    this.#watchdog = new Watchdog(plan, services, {
      outlets,
      telemetry: recorder.telemetry,
      drain: (shard, stopAtMs) => this.#run(shard, () => this.#runtime.drain(shard, { stopAtMs })),
    });
  }

  receive(shard: ShardId, events: readonly HubEvent[]): Promise<void> {
    const how = {
      waitMs: HOLD_WAIT_MS,
      stopAtMs: this.services.clock.now() + INVOCATION_WORKS_FOR_MS,
    };
    return this.#run(shard, () => this.#runtime.receive(shard, events, how));
  }

  tick(): Promise<void> {
    // A timer never overlaps itself, so one slow shard would otherwise cost all the others ticks.
    const waitMs = this.plan.settings.tickIntervalMs * TICK_WAIT_SHARE;
    return this.#run("tick", () => this.#runtime.tick({ waitMs }));
  }

  /** One round of the watchdog. It never rejects. */
  async watch(): Promise<void> {
    // This meets a refused deployment or a missing hub even if no other function runs. It also
    // registers this code while it is new: a first restart, much later, could displace newer code.
    const probe = async (): Promise<void> => {
      for (const { name } of this.plan.stages) await this.#runtime.shardsOf(name);
    };
    await this.#run("watchdog", () =>
      withTimeLimit(this.services.clock, PROBE_LIMIT_MS, "opening the pipeline", probe),
    ).catch(() => undefined);
    await this.#recorder.writerOf("watchdog").flush();
    await this.#watchdog.check();
  }

  /** Gives the batches in flight a while to finish, cancels the rest, and stores the last status. */
  async close(): Promise<"finished" | "abandoned"> {
    const { clock, logger } = this.services;
    const fields = { pipeline: this.plan.name };
    const finishing = this.#runtime.close().then(() => true);
    const hasFinished = await waitAtMost(clock, BATCH_GRACE_MS, finishing);
    if (!hasFinished)
      logger.warn("A batch did not finish in time, and is left to the next process", fields);
    await Promise.all([
      hasFinished ? undefined : this.#runtime.abandon(),
      withTimeLimit(clock, STATUS_GRACE_MS, "closing", () => this.#recorder.close()).catch(() =>
        logger.warn("The last status was not stored in time", fields),
      ),
    ]);
    return hasFinished ? "finished" : "abandoned";
  }

  async #run(of: ShardId | Timer, work: () => Promise<unknown>): Promise<void> {
    try {
      await this.#recorder.measuring(of, work);
    } catch (error) {
      // The engine reports a shard's failures itself, whoever was working on it.
      if (typeof of === "string") this.#recorder.failed(of, error);
      throw error;
    }
    this.#recorder.writerOf(of).succeeded();
  }
}
