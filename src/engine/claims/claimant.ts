import { hasCode } from "../../errors.js";
import {
  CLAIM_LASTS_MS,
  type FoundClaim,
  showsDelivered,
  isOfWholeWork,
  standingOf,
  type Suspicion,
  suspicionIn,
} from "../../log/claim.js";
import type { Tail } from "../../log/tail.js";
import type { Evaluated } from "../batch/evaluate.js";
import type { ShardContext } from "../context.js";
import { ClaimHolder, type Notice } from "./claim-holder.js";
import {
  afterSurviving,
  type Attempt,
  hasVerdictKilled,
  ifFatal,
  ifVerdictIsFatal,
  isToBlame,
  unitsUnder,
} from "./suspicion.js";

/** A batch that takes this share of a tick is claimed after all, before a tick can find it. */
const SLOW_TICK_SHARE = 0.25;

/** What to do about claims before a piece of work: take one, only heed another's, or neither. */
export type Approach = "take" | "heed" | "ignore";

/** How warily the work must be done. */
export interface Caution {
  readonly maxUnits: number;
  /** Set if its subject has been shown to kill: how many processes have died. */
  readonly blamedFor: number | undefined;
  readonly hasVerdictKilled?: boolean;
}

export type Claimed<T> =
  { readonly kind: "claimed" } | { readonly kind: "ran"; readonly result: T };

const CARELESS: Caution = { maxUnits: Infinity, blamedFor: undefined };

interface Work<T> {
  readonly attempt: Attempt;
  readonly batchId: number;
  run(caution: Caution): Promise<T>;
  /** What is left of the suspicion once the process has lived through it. */
  survived(result: T, suspicion: Suspicion | null): Suspicion | null;
}

/**
 * Runs one writer's evaluations and deliveries under claims. A claim tells other writers to wait,
 * and if the process dies it tells the next holder what was in hand.
 */
export class Claimant {
  readonly #holder: ClaimHolder;
  #suspicion: Suspicion | null = null;
  #hasCarriedOutVerdict = false;
  /** What a renewal would say. Undefined between visits. */
  #notice: Notice | undefined;
  #mustGiveWay: (() => Promise<boolean>) | undefined;

  constructor(private readonly context: ShardContext) {
    this.#holder = new ClaimHolder(context);
  }

  /** The visit's first claim is given up again, with no work done, if this then says so. */
  giveWayIf(mustGiveWay: () => Promise<boolean>): void {
    this.#mustGiveWay = mustGiveWay;
  }

  evaluate(
    tail: Tail,
    approach: Approach,
    attempt: Attempt,
    run: (caution: Caution) => Promise<Evaluated>,
  ): Promise<Claimed<Evaluated>> {
    const batchId = tail.head.batchId + 1;
    const survived: Work<Evaluated>["survived"] = (evaluated, left) =>
      afterSurviving(left, evaluated);
    // Once a visit has a claim, it has one for each batch, so that no other writer slips between.
    const isOwed = this.#holder.isHolding || this.#suspicion !== null;
    return this.#claimFor(tail, isOwed ? "take" : approach, { attempt, batchId, run, survived });
  }

  /** For work that cannot be narrowed: a migration, or a delivery that may have been tried before. */
  runWhole<T>(
    tail: Tail,
    attempt: Attempt,
    run: (caution: Caution) => Promise<T>,
  ): Promise<Claimed<T>> {
    const batchId = tail.head.batchId + (attempt.kind === "delivery" ? 0 : 1);
    const survived: Work<T>["survived"] = (_, left) =>
      left?.subject === attempt.subject ? null : left;
    return this.#claimFor(tail, "take", { attempt, batchId, run, survived });
  }

  /** Whether deaths have been counted against work that is still to come. */
  get isSearching(): boolean {
    return this.#suspicion !== null;
  }

  /** Call once a batch is in the log. A verdict stands until then, since the append may fail. */
  committed(): void {
    if (this.#hasCarriedOutVerdict) this.#suspicion = null;
  }

  /** The first delivery of a batch goes under whatever claim its evaluation had. */
  deliver(batchId: number, run: () => Promise<void>): Promise<void> {
    this.#notice &&= { batchId, doing: "delivering", suspicion: this.#suspicion };
    return this.context.quarantine.beside(() => this.#watched(run));
  }

  /** Gives up any claim, unless the log shows that it is over. */
  async release(tail: Tail | undefined, owesDelivery: boolean): Promise<void> {
    const notice = this.#notice;
    this.#notice = this.#mustGiveWay = undefined;
    this.#holder.stopRenewing();
    if (notice === undefined || !this.#holder.isHolding) return;
    const batchId = tail?.head.batchId ?? notice.batchId;
    if (tail && showsDelivered(tail, notice.batchId) && this.#suspicion === null)
      return this.#holder.forget();
    await this.#holder.update({
      batchId,
      doing: owesDelivery ? "owing" : "nothing",
      suspicion: this.#suspicion,
    });
  }

  async #claimFor<T>(tail: Tail, approach: Approach, work: Work<T>): Promise<Claimed<T>> {
    const { claims, quarantine, services } = this.context;
    if (claims === "off") return { kind: "ran", result: await work.run(CARELESS) };
    // Claims only save work, so one that cannot be read stops nothing.
    const found =
      approach === "ignore" ? undefined : await this.#holder.read().catch(() => undefined);
    if (found && this.#isAnothers(found, tail)) return { kind: "claimed" };
    if (found) this.#adopt(found, tail, work.attempt);

    const takes = approach === "take" || this.#suspicion !== null ? found : undefined;
    const isAlone = takes && unitsUnder(this.#suspicion) === 1;
    const run = (): Promise<Claimed<T>> =>
      takes ? this.#runClaimed(takes, work) : this.#runUnclaimed(tail, work);
    return isAlone ? quarantine.alone(services.clock, run) : quarantine.beside(run);
  }

  /** A claim past our own view of the log also means that another writer is, or was, at work. */
  #isAnothers({ claim }: FoundClaim, tail: Tail): boolean {
    const { claims, services } = this.context;
    if (claims === "alone" || this.#holder.isOurs(claim)) return false;
    const isAhead = claim?.doing === "nothing" && claim.batchId > tail.head.batchId;
    const isRecent = Math.abs(services.clock.now() - (claim?.renewedAtMs ?? 0)) < CLAIM_LASTS_MS;
    return (isAhead && isRecent) || standingOf(claim, tail, services.clock.now()) === "live";
  }

  #adopt({ claim }: FoundClaim, tail: Tail, attempt: Attempt): void {
    if (!this.#holder.isOurs(claim)) this.#suspicion = suspicionIn(claim, tail);
    // Work that could not be narrowed says nothing of what comes after it, once it has been done.
    const wasWhole = this.#suspicion !== null && isOfWholeWork(this.#suspicion);
    const isPast = attempt.kind !== "delivery" && attempt.subject !== this.#suspicion?.subject;
    if (wasWhole && isPast) this.#suspicion = null;
  }

  async #runClaimed<T>(found: FoundClaim, work: Work<T>): Promise<Claimed<T>> {
    const { attempt, batchId } = work;
    const { startedAtMs, services } = this.context;
    const before = this.#suspicion;
    const maxUnits = unitsUnder(before);
    const isBlamed = isToBlame(before, attempt, startedAtMs);
    const doing = attempt.kind === "delivery" ? "delivering" : "evaluating";
    const notice: Notice = {
      batchId,
      doing,
      suspicion: isBlamed && before ? ifVerdictIsFatal(before) : ifFatal(before, attempt, maxUnits),
    };
    this.#notice = notice;
    if ((await this.#holder.take(found, notice).catch(() => undefined)) === false)
      return { kind: "claimed" };
    this.#holder.keepRenewing(() => this.#renew());
    const mustGiveWay = this.#mustGiveWay;
    this.#mustGiveWay = undefined;
    if (await mustGiveWay?.()) return { kind: "claimed" };

    try {
      const caution = {
        maxUnits,
        blamedFor: isBlamed ? before?.deaths : undefined,
        hasVerdictKilled: hasVerdictKilled(before),
      };
      const result = await this.#watched(() => work.run(caution));
      this.#hasCarriedOutVerdict = isBlamed && attempt.kind !== "delivery";
      if (!this.#hasCarriedOutVerdict) this.#suspicion = work.survived(result, before);
      return { kind: "ran", result };
    } catch (error) {
      if (isBlamed && before && hasCode(error, "HALTED")) {
        this.#suspicion = { ...before, haltedAtMs: before.haltedAtMs ?? services.clock.now() };
      } else if (!isBlamed && before?.subject === attempt.subject) {
        // It has failed, but the process has lived.
        this.#suspicion = null;
      }
      throw error;
    } finally {
      const after = doing === "evaluating" ? "committing" : doing;
      this.#notice = { batchId, doing: after, suspicion: isBlamed ? before : this.#suspicion };
      // Otherwise a kill that came during the commit would count against the work.
      if (maxUnits !== Infinity && !isBlamed) await this.#holder.update(this.#notice);
    }
  }

  async #runUnclaimed<T>(tail: Tail, work: Work<T>): Promise<Claimed<T>> {
    const { attempt, batchId } = work;
    const { claims, plan } = this.context;
    const doing = attempt.kind === "delivery" ? "delivering" : "evaluating";
    this.#notice = { batchId, doing, suspicion: ifFatal(null, attempt, Infinity) };
    const slowMs = plan.settings.tickIntervalMs * SLOW_TICK_SHARE;
    if (claims === "heeded") this.#holder.keepRenewing(() => this.#claimLate(tail), slowMs);
    const result = await this.#watched(() => work.run(CARELESS));
    this.#notice = {
      batchId,
      doing: doing === "evaluating" ? "committing" : doing,
      suspicion: null,
    };
    return { kind: "ran", result };
  }

  async #claimLate(tail: Tail): Promise<void> {
    if (this.#holder.isHolding) return this.#renew();
    const found = await this.#holder.read();
    if (this.#notice && !this.#isAnothers(found, tail))
      await this.#holder.take(found, this.#notice);
  }

  async #renew(): Promise<void> {
    if (this.#notice) await this.#holder.update(this.#notice);
  }

  /** User code that keeps the thread for too long ends the process, which then counts as a death. */
  async #watched<T>(run: () => Promise<T>): Promise<T> {
    const { services, plan, claims } = this.context;
    const unwatch =
      claims === "off" ? undefined : services.watchForFreeze?.(plan.settings.callbackTimeoutMs);
    return unwatch ? run().finally(unwatch) : run();
  }
}
