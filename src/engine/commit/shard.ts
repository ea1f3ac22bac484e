import { Turns } from "../../async/turns.js";
import { clauseOf, hasCode, OnceflowError } from "../../errors.js";
import { shardLabel } from "../../log/paths.js";
import type { LogRecord } from "../../log/records.js";
import type { ShardLog } from "../../log/shard-log.js";
import type { Tail } from "../../log/tail.js";
import { deadlyMigration, migrationAttempt } from "../claims/attempts.js";
import { type Approach, Claimant } from "../claims/claimant.js";
import { approachTo, isInvocationNear } from "../claims/rivals.js";
import type { ShardContext } from "../context.js";
import { staleCode } from "../deploy/deployment.js";
import { upgradeDraft } from "../deploy/upgrade.js";
import { Alignment } from "../time/alignment.js";
import { NewsReader } from "../time/news-reader.js";
import { BatchMaker, type MadeBatch } from "./batch-maker.js";
import { Courier } from "./courier.js";
import { DeliveredMarker } from "./delivered-marker.js";
import { type Demand, type Met, Visit } from "./demand.js";
import { LogWriter } from "./log-writer.js";
import { deliveredMark, type Drafter, draftNextRecord, type Next } from "./next-record.js";

/** After this many lost races in a row, the caller's back-off takes over. */
const MAX_SETBACKS = 8;

/** Asked before each record. The error is for a caller whose events must then wait. */
type ReasonToRest = () => Promise<OnceflowError | undefined> | undefined;

/** What comes next, with any batch evaluated. */
type Draft =
  | Exclude<Next, { readonly kind: "evaluate" | "upgrade" }>
  | { readonly kind: "append"; readonly record: LogRecord; readonly batch: MadeBatch };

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
  readonly #claimant: Claimant;
  readonly #batches: BatchMaker;
  readonly #drafter: Drafter;
  readonly #marker: DeliveredMarker;
  /** Whether the last visit met another writer's claim, which a fresh record does not end. */
  #wasTurnedAway = false;

  constructor(context: ShardContext, reasonToRest: ReasonToRest) {
    this.context = context;
    this.#reasonToRest = reasonToRest;
    this.usedAtMs = context.services.clock.now();
    this.#writer = new LogWriter(context);
    this.#claimant = new Claimant(context);
    this.#courier = new Courier(context, this.#claimant);
    this.#marker = new DeliveredMarker(context, this.#writer, this.#courier);
    this.#batches = new BatchMaker(context, this.#claimant);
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

  hasFailedToDeliver(batchId: number): boolean {
    return this.#courier.unfinishedBatchId === batchId;
  }

  meet(demand: Demand): Promise<Met> {
    this.isInvoked ||= demand.delivered.length > 0;
    return this.#inTurn(async () => {
      this.#marker.cancel();
      try {
        if (demand.looked) this.#claimant.giveWayIf(() => isInvocationNear(this.context, demand));
        const met = await this.#meet(demand);
        this.#wasTurnedAway = met.kind === "claimed";
        if (met.kind === "claimed") this.#writer.doubt();
        else await this.#marker.markSoonEnough(() => this.rest());
        return met;
      } finally {
        await this.#claimant.release(this.tail, this.owesDelivery);
      }
    });
  }

  /** Delivers the batch at this tail and marks it, which needs none of the shard's state. */
  finishDelivery(tail: Tail): Promise<void> {
    return this.#inTurn(async () => {
      let isMarked = false;
      try {
        isMarked = await this.#marker.deliverAndMark(tail);
      } finally {
        this.#writer.doubt();
        await this.#claimant.release(
          isMarked ? { ...tail, lastKind: "received" } : tail,
          !isMarked,
        );
      }
    });
  }

  /** Ends the generation for this shard, after delivering its last batch. */
  retire({ force }: { readonly force: boolean }): Promise<void> {
    return this.#inTurn(async () => {
      const { clock, random } = this.context.services;
      this.#courier.forget();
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
    return this.#inTurn(() => this.#marker.mark());
  }

  /** Frees the memory. Only call this on a shard that is not busy. */
  unload(): void {
    this.#writer.unload();
    this.#courier.forget();
    this.#batches.forget();
    this.isInvoked = false;
  }

  /** The commit protocol. docs/internals.md says what each step guards against. */
  async #meet(demand: Demand): Promise<Met> {
    const writer = this.#writer;
    const visit = new Visit();
    let approach = this.#wasTurnedAway ? "take" : approachTo(this.context, this.tail, demand);
    // Whoever made an undelivered batch may have marked it since.
    if (demand.readsFirst || approach !== "ignore" || this.owesDelivery) writer.doubt();
    for (let setbacks = 0, hasJustAppended = false; ;) {
      visit.hasSeenEnd ||= writer.mustRead;
      const log = await this.#open(demand, visit);
      if (this.#hasBeenOutrun(log, demand, visit)) return { kind: "done" };

      if ((await this.#deliver(log)) === "claimed") return { kind: "claimed" };

      if (log.isFull || (hasJustAppended && log.isDueToRoll(this.context.services.clock.now()))) {
        if (log.isFull && ++setbacks > MAX_SETBACKS)
          throw this.#contended("it is full, and cannot roll");
        hasJustAppended = false;
        await writer.roll(log);
        continue;
      }

      const draft = await this.#draft(log, demand, visit, approach);
      if (draft.kind === "catch up") {
        writer.doubt();
        continue;
      }
      if (draft.kind !== "append") return draft;

      const batch = "batch" in draft ? draft.batch : undefined;
      this.#courier.expect(draft.record, batch?.evaluated.letters.takenBack);
      const outcome = await writer.append(log, draft.record);
      if (outcome.kind === "appended") {
        if (batch) this.#committed(batch, visit);
        visit.hasSeenEnd = hasJustAppended = true;
        setbacks = 0;
      } else if (outcome.kind === "failed") {
        // One failure may be only a lost response, which reading the log settles.
        if (++setbacks > 1) throw this.#contended(outcome.cause);
      } else {
        if (++setbacks >= MAX_SETBACKS) throw this.#contended();
        approach = "take";
      }
    }
  }

  async #open({ deployed }: Demand, { hasSeenEnd }: Visit): Promise<ShardLog> {
    const { address, lookout } = this.context;
    const log = await this.#writer.open();
    if (hasSeenEnd) lookout.saw(address, log.tail);
    if (log.lastKind === "retired") throw resetUnfinished(shardLabel(address));
    if (log.state.head.planVersion > deployed.planVersion) throw staleCode(shardLabel(address));
    return log;
  }

  /** Whether there is a batch that the tick has not seen, whose writer does all that is due. */
  #hasBeenOutrun({ state, undelivered }: ShardLog, { looked }: Demand, visit: Visit): boolean {
    if (looked === undefined || visit.hasEvaluated) return false;
    const isOwn = undelivered !== undefined && this.#courier.isOwn(undelivered);
    return state.head.batchId > looked.batchId && !isOwn;
  }

  async #deliver(log: ShardLog): Promise<"delivered" | "claimed"> {
    if (log.undelivered === undefined) return "delivered";
    const outcome = await this.#courier.deliver(log.undelivered, log.tail);
    if (outcome === "delivered") log.undelivered = undefined;
    return outcome;
  }

  async #draft(log: ShardLog, demand: Demand, visit: Visit, approach: Approach): Promise<Draft> {
    const next = await this.#next(log, demand, visit);
    if (next.kind === "upgrade") return this.#draftUpgrade(log, demand);
    if (next.kind !== "evaluate") return next;
    visit.hasActedOnNews ||= next.isForNews;
    try {
      const made = await this.#batches.make(log, next, approach, demand.deployed);
      return made.kind === "claimed"
        ? made
        : { kind: "append", record: made.result.record, batch: made.result };
    } catch (error) {
      // The latest watermarks may free what the batch needs.
      if (hasCode(error, "STATE_TOO_LARGE") && this.#drafter.newsReader.insist())
        return { kind: "catch up" };
      throw error;
    }
  }

  async #draftUpgrade(log: ShardLog, { deployed }: Demand): Promise<Draft> {
    const { context } = this;
    const drafted = await this.#claimant.runWhole(
      log.tail,
      migrationAttempt(log.state),
      ({ blamedFor }) =>
        blamedFor === undefined
          ? upgradeDraft(context, log, deployed)
          : Promise.reject(deadlyMigration(context, blamedFor)),
    );
    return drafted.kind === "claimed" ? drafted : { kind: "append", ...drafted.result };
  }

  async #next(log: ShardLog, demand: Demand, visit: Visit): Promise<Next> {
    const isOutOfTime =
      visit.hasEvaluated && this.context.services.clock.now() > (demand.stopAtMs ?? Infinity);
    const reasonToRest = isOutOfTime ? undefined : await this.#reasonToRest();
    // In a search, each restart would resend an unmarked batch, and a death in that would end it.
    const mustMark = isOutOfTime || reasonToRest !== undefined || this.#claimant.isSearching;
    if (mustMark && log.lastKind === "batch") {
      return { kind: "append", record: deliveredMark(this.context, log.state.head) };
    }
    if (isOutOfTime) return { kind: "out of time" };
    if (reasonToRest === undefined) return draftNextRecord(this.#drafter, log, demand, visit);
    if (log.state.head.position >= demand.through) return { kind: "done" };
    throw reasonToRest;
  }

  #committed(batch: MadeBatch, visit: Visit): void {
    this.#batches.committed(batch);
    visit.hasEvaluated = true;
    visit.lettersSeen += batch.evaluated.letters.seen;
    visit.spare = batch.spare;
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
