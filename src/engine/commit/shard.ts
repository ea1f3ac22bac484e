import { Turns } from "../../async/turns.js";
import { clauseOf, hasCode, OnceflowError } from "../../errors.js";
import { shardLabel } from "../../log/paths.js";
import type { ShardLog } from "../../log/shard-log.js";
import type { Tail } from "../../log/tail.js";
import type { ShardContext } from "../context.js";
import { staleCode } from "../deploy/deployment.js";
import { Alignment } from "../time/alignment.js";
import { NewsReader } from "../time/news-reader.js";
import { Courier } from "./courier.js";
import type { Demand, Met, Visit } from "./demand.js";
import { LogWriter } from "./log-writer.js";
import { deliveredMark, type Drafter, draftNextRecord, type Next } from "./next-record.js";

/** After this many lost races in a row, the caller's back-off takes over. */
const MAX_SETBACKS = 8;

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
  readonly #writer: LogWriter;
  readonly #courier: Courier;
  readonly #drafter: Drafter;

  constructor(context: ShardContext, reasonToRest: ReasonToRest) {
    this.context = context;
    this.#reasonToRest = reasonToRest;
    this.usedAtMs = context.services.clock.now();
    this.#writer = new LogWriter(context);
    this.#courier = new Courier(context);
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
    return this.#writer.tail;
  }

  /** Whether the last record that this writer knows of is a batch that it has yet to deliver. */
  get owesDelivery(): boolean {
    return this.#writer.loaded?.undelivered !== undefined;
  }

  meet(demand: Demand): Promise<Met> {
    this.isInvoked ||= demand.delivered.length > 0;
    return this.#inTurn(() => this.#meet(demand));
  }

  /** Ends the generation for this shard, after delivering its last batch. */
  retire({ force }: { readonly force: boolean }): Promise<void> {
    return this.#inTurn(async () => {
      const { clock, random } = this.context.services;
      for (let setbacks = 0; setbacks < MAX_SETBACKS; setbacks++) {
        const log = await this.#writer.open();
        if (log.lastKind === "retired") return;
        // The next generation would only drop this one's chunks, and may not even have their hub.
        log.undelivered &&= { ...log.undelivered, batch: { ...log.undelivered.batch, chunks: [] } };
        await this.#deliver(log).catch((error: unknown) => {
          if (!force) throw error;
          log.undelivered = undefined;
        });
        const head = log.nextHead(clock.now());
        await this.#writer.append(log, { kind: "retired", head, token: random.token() });
      }
      throw this.#contended();
    });
  }

  /** Waits for the work in hand, then spares the next owner a resend if one append can do it. */
  rest(): Promise<void> {
    return this.#inTurn(async () => {
      const log = this.#writer.loaded;
      if (log?.lastKind !== "batch" || log.undelivered || this.#writer.mustRead) return;
      await log.append(deliveredMark(this.context, log));
    });
  }

  /** Frees the memory. Only call this on a shard that is not busy. */
  unload(): void {
    this.#writer.unload();
    this.#courier.forget();
    this.isInvoked = false;
  }

  /** The commit protocol. docs/internals.md says what each step guards against. */
  async #meet(demand: Demand): Promise<Met> {
    const writer = this.#writer;
    const visit = { hasSeenEnd: false, hasEvaluated: false, hasActedOnNews: false };
    if (demand.readsFirst) writer.doubt();
    for (let setbacks = 0, hasJustAppended = false; ;) {
      visit.hasSeenEnd ||= writer.mustRead;
      const log = await this.#open(demand, visit);

      await this.#deliver(log);

      if (log.isFull || (hasJustAppended && log.isDueToRoll(this.context.services.clock.now()))) {
        if (log.isFull && ++setbacks > MAX_SETBACKS)
          throw this.#contended("it is full, and cannot roll");
        hasJustAppended = false;
        await writer.roll(log);
        continue;
      }

      const next = await this.#draft(log, demand, visit);
      if (next.kind === "done" || next.kind === "held") return next;
      if (next.kind === "catch up") {
        writer.doubt();
        continue;
      }

      visit.hasActedOnNews ||= next.isForNews === true;
      this.#courier.expect(next.record);
      const outcome = await writer.append(log, next.record);
      if (outcome.kind === "appended") {
        visit.hasEvaluated ||= next.record.kind === "batch";
        visit.hasSeenEnd = hasJustAppended = true;
        setbacks = 0;
      } else if (outcome.kind === "failed") {
        // One failure may be only a lost response, which reading the log settles.
        if (++setbacks > 1) throw this.#contended(outcome.cause);
      } else if (++setbacks >= MAX_SETBACKS) {
        throw this.#contended();
      }
    }
  }

  async #open({ deployed }: Demand, { hasSeenEnd }: Visit): Promise<ShardLog> {
    const { address, lookout } = this.context;
    const log = await this.#writer.open();
    if (hasSeenEnd) lookout.saw(address, this.tail as Tail);
    if (log.lastKind === "retired") throw resetUnfinished(shardLabel(address));
    if (log.state.head.planVersion > deployed.planVersion) throw staleCode(shardLabel(address));
    return log;
  }

  async #deliver(log: ShardLog): Promise<void> {
    if (log.undelivered === undefined) return;
    await this.#courier.deliver(log.undelivered);
    log.undelivered = undefined;
  }

  async #draft(log: ShardLog, demand: Demand, visit: Visit): Promise<Next> {
    const isOutOfTime = this.context.services.clock.now() > (demand.stopAtMs ?? Infinity);
    if (isOutOfTime && visit.hasEvaluated) return { kind: "done" };
    const reasonToRest = await this.#reasonToRest();
    if (reasonToRest) {
      if (log.lastKind === "batch")
        return { kind: "append", record: deliveredMark(this.context, log) };
      if (log.state.head.position >= demand.through) return { kind: "done" };
      throw reasonToRest;
    }
    return draftNextRecord(this.#drafter, log, demand, visit).catch((error: unknown) => {
      // The latest watermarks may free what the batch needs.
      const mayFree = hasCode(error, "STATE_TOO_LARGE") && this.#drafter.newsReader.insist();
      if (mayFree) return { kind: "catch up" };
      throw error;
    });
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    return this.#turns.take(async () => {
      try {
        return await work();
      } catch (error) {
        // Whatever stopped us, another writer or a repair may have moved the log on by next time.
        this.#writer.doubt();
        throw error;
      } finally {
        this.usedAtMs = this.context.services.clock.now();
      }
    });
  }

  #contended(cause?: unknown): OnceflowError {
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
