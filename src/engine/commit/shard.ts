import { clauseOf, hasCode, messageOf, OnceflowError } from "../../errors.js";
import { advanceCheckpoint } from "../../log/checkpoint.js";
import { cleanUp } from "../../log/clean-up.js";
import { damaged } from "../../log/frame.js";
import { shardLabel } from "../../log/paths.js";
import type { BatchRecord } from "../../log/records.js";
import { ShardLog } from "../../log/shard-log.js";
import type { Tail } from "../../log/tail.js";
import type { AppendOutcome } from "../../ports/blob-store.js";
import { Turns } from "../../async/turns.js";
import type { ShardContext } from "../context.js";
import { batchInfoOf, Delivery } from "../delivery/deliver.js";
import { staleCode } from "../deploy/deployment.js";
import {
  deliveredMark,
  type Demand,
  type Drafter,
  draftNextRecord,
  type Visit,
} from "./next-record.js";
import { Alignment } from "../time/alignment.js";
import { NewsReader } from "../time/news-reader.js";

/** After this many lost races or failed appends in a row, the caller's back-off takes over. */
const MAX_SETBACKS = 8;
const CLEAN_UP_INTERVAL_MS = 10 * 60_000;

/** Asked before each record. The error is for a caller whose events must then wait. */
type ReasonToRest = () => Promise<OnceflowError | undefined> | undefined;

/** One writer of one shard's log. Any number may run at once, in any processes. */
export class Shard {
  readonly context: ShardContext;
  usedAtMs: number;
  /** Whether an invocation has come since the shard was last unloaded. */
  isInvoked = false;
  readonly #turns = new Turns();
  readonly #reasonToRest: ReasonToRest;
  readonly #drafter: Drafter;
  #log: ShardLog | undefined;
  /** Whether the log must be read before anything else is done. */
  #isBehind = false;
  #delivery: Delivery | undefined;
  /** Our last append, which may have landed even if it seemed to fail. */
  #attempt: { readonly token: string; readonly startedAtMs: number } | undefined;
  #cleanedAtMs = -Infinity;

  constructor(context: ShardContext, reasonToRest: ReasonToRest) {
    this.context = context;
    this.#reasonToRest = reasonToRest;
    this.usedAtMs = context.services.clock.now();
    this.#drafter = {
      context,
      newsReader: new NewsReader(context),
      alignment: context.alignsSources ? new Alignment(context) : undefined,
    };
  }

  get isBusy(): boolean {
    return this.#turns.isBusy;
  }

  /** The log's end as this writer last saw it, if the shard is loaded. */
  get tail(): Tail | undefined {
    const log = this.#log;
    return log && { end: log.end, head: log.state.head, lastKind: log.lastKind };
  }

  /** Whether the last record that this writer knows of is a batch that it has yet to deliver. */
  get owesDelivery(): boolean {
    return this.#log?.undelivered !== undefined;
  }

  /**
   * Resolves once the demand is met, and all that the log then holds is delivered. If a hold left
   * events in the hub, it gives the name of the shard that this one waits for.
   */
  async meet(demand: Demand): Promise<string | undefined> {
    this.isInvoked ||= demand.delivered.length > 0;
    const visit: Visit = {
      hasSeenEnd: false,
      hasEvaluated: false,
      hasActedOnNews: false,
      waitsFor: undefined,
    };
    await this.#inTurn(() => this.#meet(demand, visit));
    return visit.waitsFor;
  }

  /** Ends the generation for this shard, after delivering its last batch. */
  retire({ force }: { readonly force: boolean }): Promise<void> {
    return this.#inTurn(async () => {
      const { clock, random } = this.context.services;
      for (let setbacks = 0; setbacks < MAX_SETBACKS; setbacks++) {
        const log = await this.#open();
        if (log.lastKind === "retired") return;
        // The next generation would only drop this one's chunks, and may not even have their hub.
        log.undelivered &&= { ...log.undelivered, batch: { ...log.undelivered.batch, chunks: [] } };
        await this.#deliver(log).catch((error: unknown) => {
          if (!force) throw error;
          log.undelivered = undefined;
        });
        const head = log.nextHead(clock.now());
        await this.#append(log, () => log.append({ kind: "retired", head, token: random.token() }));
      }
      throw this.#contended(undefined);
    });
  }

  /** Waits for the work in hand, then spares the next owner a resend if one append can do it. */
  rest(): Promise<void> {
    return this.#inTurn(async () => {
      const log = this.#log;
      if (log?.lastKind !== "batch" || log.undelivered || this.#isBehind) return;
      await log.append(deliveredMark(this.context, log));
    });
  }

  /** Frees the memory. Only call this on a shard that is not busy. */
  unload(): void {
    this.#log = this.#delivery = undefined;
    this.isInvoked = false;
  }

  /** The commit protocol. docs/internals.md says what each line guards against. */
  async #meet(demand: Demand, visit: Visit): Promise<void> {
    const { address, services, lookout } = this.context;
    let mayRoll = false;
    if (demand.readsFirst) this.#isBehind = true;
    for (let setbacks = 0; ;) {
      visit.hasSeenEnd ||= this.#log === undefined || this.#isBehind;
      const log = await this.#open();
      if (visit.hasSeenEnd) lookout.saw(address, this.tail as Tail);
      if (log.lastKind === "retired") throw resetUnfinished(shardLabel(address));
      if (log.state.head.planVersion > demand.deployed.planVersion) {
        throw staleCode(shardLabel(address));
      }
      await this.#deliver(log);

      if (log.isFull || (mayRoll && log.isDueToRoll(services.clock.now()))) {
        if (log.isFull && ++setbacks > MAX_SETBACKS)
          throw this.#contended("it is full, and cannot roll");
        mayRoll = false;
        await this.#roll(log);
        continue;
      }
      const draft = await this.#draft(log, demand, visit);
      if (draft === "done") return;
      if (draft === "catch-up") {
        this.#isBehind = true;
        continue;
      }

      const { record } = draft;
      this.#attempt = { token: record.token, startedAtMs: services.clock.now() };
      const failure = await this.#append(log, () => log.append(record));
      if (failure === undefined) {
        visit.hasEvaluated ||= record.kind === "batch";
        visit.hasSeenEnd = mayRoll = true;
        setbacks = 0;
      } else if (++setbacks >= MAX_SETBACKS || (failure.cause !== undefined && setbacks > 1)) {
        throw this.#contended(failure.cause);
      }
    }
  }

  async #draft(log: ShardLog, demand: Demand, visit: Visit): ReturnType<typeof draftNextRecord> {
    visit.waitsFor = undefined;
    const isOutOfTime = this.context.services.clock.now() > (demand.stopAtMs ?? Infinity);
    if (isOutOfTime && visit.hasEvaluated) return "done";
    const reasonToRest = await this.#reasonToRest();
    if (reasonToRest) {
      if (log.lastKind === "batch") return { record: deliveredMark(this.context, log) };
      if (log.state.head.position >= demand.through) return "done";
      throw reasonToRest;
    }
    return draftNextRecord(this.#drafter, log, demand, visit).catch((error: unknown) => {
      // The latest watermarks may free what the batch needs.
      if (hasCode(error, "STATE_TOO_LARGE") && this.#drafter.newsReader.insist()) return "catch-up";
      throw error;
    });
  }

  /** Loads the shard, or catches up if it may be behind. */
  async #open(): Promise<ShardLog> {
    const { store, paths, limits } = this.context;
    if (this.#log && this.#isBehind && !(await this.#log.catchUp())) this.#log = undefined;
    this.#log ??= await ShardLog.load(store, paths, limits);
    this.#isBehind = false;
    return this.#log;
  }

  /** Gives undefined if the record is in the log. Otherwise nobody knows until the log is read. */
  async #append(
    log: ShardLog,
    append: () => Promise<AppendOutcome>,
  ): Promise<{ readonly cause?: unknown } | undefined> {
    const { end } = log;
    this.#isBehind = true;
    let outcome: AppendOutcome;
    try {
      outcome = await append();
    } catch (cause) {
      if (hasCode(cause) && cause.remedy !== "retry") throw cause;
      return { cause };
    }
    if (outcome === "appended") return void (this.#isBehind = false);
    if (outcome === "overtaken" && (await this.#open()) === log && log.end === end) {
      throw damaged(this.context.paths.segment(end.segment), "has lost records from its end");
    }
    return {};
  }

  async #deliver(log: ShardLog): Promise<void> {
    const record = log.undelivered;
    if (record === undefined) return;
    const attempt = this.#attempt?.token === record.token ? this.#attempt : undefined;
    const startedAtMs = this.context.services.clock.now();
    if (this.#delivery?.record !== record) {
      this.#delivery = new Delivery(this.context, record, attempt !== undefined);
    }
    this.#attempt = undefined;
    await this.#delivery.attempt();
    log.undelivered = this.#delivery = undefined;
    this.#report(
      record,
      startedAtMs - (attempt?.startedAtMs ?? startedAtMs),
      startedAtMs,
      !attempt,
    );
  }

  /** Recovery needs none of this to succeed, so a failure here fails no invocation. */
  async #roll(log: ShardLog): Promise<void> {
    const { store, paths, plan, services, address } = this.context;
    const nowMs = services.clock.now();
    const warn = (error: unknown): void => {
      const fields = { shard: shardLabel(address), error: messageOf(error) };
      services.logger.warn("Rolling the log failed, and will be tried again", fields);
    };
    const failure = await this.#append(log, () => log.roll(nowMs, services.random.token()));
    if (failure !== undefined) return failure.cause === undefined ? undefined : warn(failure.cause);
    try {
      const checkpoint = { segment: log.end.segment, head: log.state.head };
      const checkpointIndex = await advanceCheckpoint(store, paths, checkpoint);
      const { retentionMs } = plan.settings;
      if (nowMs - this.#cleanedAtMs < Math.min(retentionMs, CLEAN_UP_INTERVAL_MS)) return;
      this.#cleanedAtMs = nowMs;
      const retainFromMs = retentionMs === 0 ? Infinity : nowMs - retentionMs;
      await cleanUp(store, paths, { checkpointIndex, retainFromMs });
    } catch (error) {
      warn(error);
    }
  }

  #report(
    { head, batch }: BatchRecord,
    appendMs: number,
    deliverFromMs: number,
    isReplay: boolean,
  ): void {
    const { context } = this;
    const deliverMs = context.services.clock.now() - deliverFromMs;
    const info = batchInfoOf(context, head, batch.fromSequenceNumber);
    const { lost, progress } = batch;
    context.onBatch(Object.assign(info, progress, { lost, appendMs, deliverMs, isReplay }));
  }

  #inTurn(work: () => Promise<void>): Promise<void> {
    return this.#turns.take(async () => {
      try {
        await work();
      } catch (error) {
        // Whatever stopped us, another writer or a repair may have moved the log on by next time.
        this.#isBehind = true;
        throw error;
      } finally {
        this.usedAtMs = this.context.services.clock.now();
      }
    });
  }

  #contended(cause: unknown): OnceflowError {
    const problem = cause === undefined ? "other writers keep appending first" : clauseOf(cause);
    const message = `${shardLabel(this.context.address)} could not append to its log: ${problem}`;
    return new OnceflowError("APPEND_FAILED", `${message}. It will try again.`, { cause });
  }
}

export function shuttingDown(where: string): OnceflowError {
  return new OnceflowError("SHUTTING_DOWN", `${where}: the next process will take these events.`);
}

export function resetUnfinished(where: string): OnceflowError {
  return new OnceflowError(
    "RESET_UNFINISHED",
    `${where}: a reset has closed this log. If none is running now, run \`onceflow reset\` again.`,
  );
}
