import { hasCode, messageOf } from "../../errors.js";
import { advanceCheckpoint } from "../../log/checkpoint.js";
import { cleanUp } from "../../log/clean-up.js";
import { damaged } from "../../log/frame.js";
import { shardLabel } from "../../log/paths.js";
import type { LogRecord } from "../../log/records.js";
import { ShardLog } from "../../log/shard-log.js";
import type { Tail } from "../../log/tail.js";
import type { AppendOutcome } from "../../ports/blob-store.js";
import type { ShardContext } from "../context.js";

const CLEAN_UP_INTERVAL_MS = 10 * 60_000;

/** Unless a record was appended, only reading the log tells whether it is there. */
export type Appended =
  | { readonly kind: "appended" }
  | { readonly kind: "lost race" }
  | { readonly kind: "failed"; readonly cause: unknown };

/** Keeps one shard's log in memory, and knows when others may have moved it on. */
export class LogWriter {
  #log: ShardLog | undefined;
  #mayBeBehind = false;
  #cleanedAtMs = -Infinity;

  constructor(private readonly context: ShardContext) {}

  /** The log as this writer last saw it, if it is loaded. */
  get loaded(): ShardLog | undefined {
    return this.#log;
  }

  get tail(): Tail | undefined {
    return this.#log?.tail;
  }

  /** Whether `open` would ask storage. */
  get mustRead(): boolean {
    return this.#log === undefined || this.#mayBeBehind;
  }

  /** Makes the next `open` catch up. */
  doubt(): void {
    this.#mayBeBehind = true;
  }

  unload(): void {
    this.#log = undefined;
  }

  /** Loads the log, or catches up if it may be behind. */
  async open(): Promise<ShardLog> {
    const { store, paths, limits, quarantine } = this.context;
    if (this.#log && this.#mayBeBehind && !(await this.#log.catchUp())) this.#log = undefined;
    // Running out of memory here must not count against another shard's suspect.
    this.#log ??= await quarantine.beside(() => ShardLog.load(store, paths, limits));
    this.#mayBeBehind = false;
    return this.#log;
  }

  append(log: ShardLog, record: LogRecord): Promise<Appended> {
    return this.#write(log, () => log.append(record));
  }

  /** Recovery needs none of this to succeed, so a failure here fails no invocation. */
  async roll(log: ShardLog): Promise<void> {
    const { services, address } = this.context;
    const nowMs = services.clock.now();
    const warn = (error: unknown): void => {
      const fields = { shard: shardLabel(address), error: messageOf(error) };
      services.logger.warn("Rolling the log failed, and will be tried again", fields);
    };
    const sealed = await this.#write(log, () => log.roll(nowMs, services.random.token()));
    if (sealed.kind === "failed") warn(sealed.cause);
    if (sealed.kind === "appended") await this.#moveCheckpoint(log, nowMs).catch(warn);
  }

  async #moveCheckpoint(log: ShardLog, nowMs: number): Promise<void> {
    const { store, paths, plan } = this.context;
    const checkpoint = { segment: log.end.segment, head: log.state.head };
    const checkpointIndex = await advanceCheckpoint(store, paths, checkpoint);
    const { retentionMs } = plan.settings;
    if (nowMs - this.#cleanedAtMs < Math.min(retentionMs, CLEAN_UP_INTERVAL_MS)) return;
    this.#cleanedAtMs = nowMs;
    const retainFromMs = retentionMs === 0 ? Infinity : nowMs - retentionMs;
    await cleanUp(store, paths, { checkpointIndex, retainFromMs });
  }

  async #write(log: ShardLog, append: () => Promise<AppendOutcome>): Promise<Appended> {
    const { end } = log;
    this.doubt();
    let outcome: AppendOutcome;
    try {
      outcome = await append();
    } catch (cause) {
      if (hasCode(cause) && cause.remedy !== "retry") throw cause;
      return { kind: "failed", cause };
    }
    if (outcome === "appended") {
      this.#mayBeBehind = false;
      return { kind: "appended" };
    }
    if (outcome === "overtaken" && (await this.open()) === log && log.end === end) {
      throw damaged(this.context.paths.segment(end.segment), "has lost records from its end");
    }
    return { kind: "lost race" };
  }
}
