import type { Metric, Progress } from "../pipeline/monitor-options.js";
import type { Plan } from "../pipeline/plan.js";
import type { Services } from "../ports/services.js";
import { withTimeLimit } from "../async/time-limit.js";
import { Turns } from "../async/turns.js";
import { type Activity, type Change, NO_ACTIVITY, type Tally, withChanges } from "./activity.js";
import { failureOf, renewalMs } from "./failure.js";
import { readStored, type Stored, storeOf, writeStored } from "./stored.js";
import type { Trouble } from "./trouble.js";

/** The first write after a quiet spell waits this long, to take in what comes with it. */
const GATHER_MS = 1000;
const HURRY_AT_MOST_EVERY_MS = 60_000;
const WRITE_LIMIT_MS = 20_000;
const MAX_CONFLICTS = 5;
const MAX_WAITING_CHANGES = 10_000;

interface Write {
  readonly token: string;
  readonly changes: readonly Change[];
}

/** Adds this process's news to one status blob: in the background, and once per interval. */
export class ActivityWriter {
  readonly #turns = new Turns();
  readonly #tallies = new Map<string, Tally>();
  #changes: Change[] = [];
  /** A write that may or may not have landed. It keeps its token, so that it counts once. */
  #unsure: Write | undefined;
  #stored: Stored<Activity> | undefined;
  #mayBeFailing = true;
  #cancel: (() => void) | undefined;
  #wroteAtMs = -Infinity;
  #hurriedAtMs = -Infinity;
  #isClosed = false;

  constructor(
    private readonly plan: Plan,
    private readonly services: Services,
    private readonly path: string,
    private readonly trouble: Trouble,
    /** Whether the process has so many shards that a prompt write for each would cost too much. */
    private readonly isOneOfMany: () => boolean,
  ) {}

  delivered(batch: Progress): void {
    // A crash loses what is not yet stored, and the alert on dead letters must not go with it.
    const nowMs = batch.deliveredAtMs;
    if (batch.deadLetters > 0 && nowMs - this.#hurriedAtMs >= HURRY_AT_MOST_EVERY_MS) {
      this.#hurriedAtMs = nowMs;
      this.#schedule(true);
    }
    this.#note({ batch });
  }

  failed(error: unknown): void {
    this.#mayBeFailing = true;
    this.#note({ failure: failureOf(error, this.services.clock.now()) });
  }

  succeeded(): void {
    if (!this.#mayBeFailing) return;
    this.#mayBeFailing = false;
    this.#note({ succeededAtMs: this.services.clock.now() });
  }

  measured({ name, kind }: Metric, value: number): void {
    let tally = this.#tallies.get(name);
    if (tally === undefined) {
      tally = { name, kind, count: 0, sum: 0, max: value, last: value, lastAtMs: 0 };
      this.#tallies.set(name, tally);
      this.#schedule();
    }
    tally.count++;
    tally.sum += value;
    tally.max = Math.max(tally.max, value);
    tally.last = value;
    tally.lastAtMs = this.services.clock.now();
  }

  /** Writes now, if there is anything to write. It never rejects. */
  flush(): Promise<void> {
    this.#cancel?.();
    this.#cancel = undefined;
    if (this.#hasNews) this.#wroteAtMs = this.services.clock.now();
    return this.#turns.take(async () => {
      try {
        if (this.#unsure) await this.#write(this.#unsure);
        const changes = [
          ...this.#changes,
          ...[...this.#tallies.values()].map((t) => ({ tally: t })),
        ];
        this.#changes = [];
        this.#tallies.clear();
        if (changes.length > 0) await this.#write({ token: this.services.random.token(), changes });
      } catch (error) {
        this.#stored = undefined;
        this.trouble.report(error);
        this.#schedule();
      }
    });
  }

  close(): Promise<void> {
    this.#isClosed = true;
    return this.flush();
  }

  get #hasNews(): boolean {
    return this.#changes.length > 0 || this.#tallies.size > 0 || this.#unsure !== undefined;
  }

  #note(change: Change): void {
    if (this.#changes.push(change) > MAX_WAITING_CHANGES) {
      this.#changes.splice(0, MAX_WAITING_CHANGES / 2);
    }
    this.#schedule();
  }

  /** A timer, and not the next batch, makes the write, so the last news before a lull is stored. */
  #schedule(hurries = false): void {
    if (this.#isClosed || (this.#cancel && !hurries)) return;
    const { clock } = this.services;
    const { statusIntervalMs } = this.plan.settings.monitor;
    const nowMs = clock.now();
    const isRoutine = this.#changes.every((change) => !("failure" in change));
    const gatherMs = isRoutine && this.isOneOfMany() ? statusIntervalMs : GATHER_MS;
    const restMs = Math.min(
      Math.max(this.#wroteAtMs + statusIntervalMs - nowMs, gatherMs),
      statusIntervalMs,
    );
    this.#cancel?.();
    const waitMs = Math.max(hurries ? 0 : restMs, this.trouble.pausedUntilMs - nowMs);
    this.#cancel = clock.timeout(waitMs, () => {
      this.#cancel = undefined;
      // Writes must not pile up behind one that hangs.
      if (this.#turns.isBusy) this.#schedule();
      else void this.flush();
    });
  }

  async #write(write: Write): Promise<void> {
    this.#unsure = write;
    const { clock } = this.services;
    this.#stored = await withTimeLimit(clock, WRITE_LIMIT_MS, "the write", () =>
      this.#merge(write),
    );
    this.#unsure = undefined;
  }

  async #merge({ token, changes }: Write): Promise<Stored<Activity>> {
    const { plan, services, path } = this;
    const store = storeOf(plan, services);
    let stored = this.#stored ?? (await readStored(store, path, NO_ACTIVITY));
    for (let conflicts = 0; !stored.tokens.includes(token); conflicts++) {
      if (conflicts === MAX_CONFLICTS) throw new Error("other instances keep writing first");
      if (stored.isDamaged) services.logger.warn("Replacing a damaged status blob", { path });
      const next = withChanges(
        stored.value,
        changes,
        renewalMs(plan) + plan.settings.sinkTimeoutMs,
      );
      if (next === stored.value && !stored.isDamaged) break;
      stored = await writeStored(store, path, stored, next, token);
    }
    return stored;
  }
}
