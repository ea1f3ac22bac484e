import { isDeepStrictEqual } from "node:util";
import { hasCode, messageOf } from "../errors.js";
import { type ShardId, shardName } from "../log/paths.js";
import type { Plan } from "../pipeline/plan.js";
import type { Services } from "../ports/services.js";
import { mapConcurrently } from "../async/concurrency.js";
import { withTimeLimit } from "../async/time-limit.js";
import { type AlertBook, EMPTY_BOOK, type Verdict, withVerdict } from "./alert-book.js";
import { Announcer, CLAIM_MS, hasDueNotices } from "./announcer.js";
import { graphiteLines } from "./graphite.js";
import type { Outlets } from "./outlets.js";
import { problemsOf } from "./problems.js";
import { StatusReader, type Survey } from "./status.js";
import type { Alert, Problem } from "./status-types.js";
import { alertsPath, readStored, type Stored, storeOf, writeStored } from "./stored.js";
import type { Telemetry } from "./telemetry.js";
import { Trouble } from "./trouble.js";

const STORAGE_LIMIT_MS = 30_000;
const MAX_CONFLICTS = 5;
const RESTART_AFTER_MS = 60_000;
/** A restart starts no batch after this long, and is not waited for much longer. */
const WORK_FOR_MS = 20_000;
const RESTARTS_AT_ONCE = 8;

export interface WatchdogParts {
  readonly outlets: Outlets;
  readonly telemetry: Telemetry;
  readonly drain: (shard: ShardId, stopAtMs: number) => Promise<void>;
}

/** Judges the alerts. Any number may run: whoever wins the write to the book announces. */
export class Watchdog {
  readonly #reader: StatusReader;
  readonly #announcer: Announcer;
  readonly #checkTrouble: Trouble;
  readonly #graphiteTrouble: Trouble;
  readonly #restarting = new Set<string>();
  #failedChecks = 0;
  #failedSurveys = 0;
  /** Holds the one alert that cannot be stored: that storage is out of reach. */
  #unstored = EMPTY_BOOK;
  #stored = EMPTY_BOOK;

  constructor(
    private readonly plan: Plan,
    private readonly services: Services,
    private readonly parts: WatchdogParts,
  ) {
    this.#reader = new StatusReader(plan, services);
    this.#announcer = new Announcer(plan, services, parts.outlets);
    const fields = { pipeline: plan.name };
    this.#checkTrouble = new Trouble(services, "The watchdog could not check the pipeline", fields);
    this.#graphiteTrouble = new Trouble(services, "Sending to Graphite failed", fields);
  }

  /** It never rejects. */
  async check(): Promise<void> {
    let survey: Survey | undefined;
    let verdict: Verdict = { problems: [], isComplete: true };
    try {
      survey = await this.#judge();
      this.#failedChecks = 0;
    } catch (error) {
      verdict = this.#blind("storage", error, ++this.#failedChecks);
    }
    const book = this.#apply(this.#unstored, verdict);
    this.#unstored = (await this.#announcer.announce(book))(book);

    const alerts = [...this.#stored.active, ...this.#unstored.active];
    this.parts.telemetry.alerts(alerts);
    if (survey === undefined) return;
    this.parts.telemetry.partitions(survey.partitions);
    await Promise.all([this.#sendToGraphite(survey, alerts), this.#restartStalled(survey)]);
  }

  async #judge(): Promise<Survey | undefined> {
    const { plan, services } = this;
    // The book is read first, so a verdict that is older than the stored one loses the write.
    const stored = await this.#inTime(() =>
      readStored(storeOf(plan, services), alertsPath(plan.name), EMPTY_BOOK),
    );
    if (stored.isDamaged)
      this.#checkTrouble.report("its record of alerts is damaged, and starts anew");
    let book = (this.#stored = stored.value);
    let survey: Survey | undefined;
    try {
      survey = await this.#reader.survey(book);
      this.#failedSurveys = 0;
      const isComplete = survey.partitions.every(({ readError }) => readError === null);
      book = this.#apply(book, { problems: problemsOf(plan, survey), isComplete });
      const holdsEvents = survey.isStopped && survey.partitions.some(({ backlog }) => backlog);
      book = {
        ...book,
        stalls: survey.stalls,
        ...(holdsEvents && { seenStoppedAtMs: survey.nowMs }),
      };
    } catch (error) {
      book = this.#apply(book, this.#blind("status", error, ++this.#failedSurveys));
    }

    const nowMs = services.clock.now();
    const claims = nowMs >= book.claimedUntilMs && hasDueNotices(book, nowMs);
    if (claims) book = { ...book, claimedUntilMs: nowMs + CLAIM_MS };
    if (isDeepStrictEqual(book, stored.value) && !stored.isDamaged) return survey;
    let written = await this.#write(stored, book);
    if (!written.isOurs || !claims) return survey;

    const strike = await this.#announcer.announce(book);
    for (let conflicts = 0; conflicts < MAX_CONFLICTS; conflicts++) {
      written = await this.#write(written, strike(written.value));
      if (written.isOurs) break;
    }
    return survey;
  }

  async #write(
    before: Stored<AlertBook>,
    book: AlertBook,
  ): Promise<Stored<AlertBook> & { isOurs: boolean }> {
    const { plan, services } = this;
    const token = services.random.token();
    const after = await this.#inTime(() =>
      writeStored(storeOf(plan, services), alertsPath(plan.name), before, book, token),
    );
    this.#stored = after.value;
    return { ...after, isOurs: after.tokens.includes(token) };
  }

  #apply(book: AlertBook, verdict: Verdict): AlertBook {
    const { clock, random } = this.services;
    return withVerdict(book, verdict, clock.now(), () => random.token());
  }

  /** One failed read may be a blip. Two in a row leave the pipeline unwatched. */
  #blind(cause: "storage" | "status", error: unknown, inARow: number): Verdict {
    this.#checkTrouble.report(error);
    const isLasting = inARow > 1 || (hasCode(error) && error.remedy !== "retry");
    const detail = `The watchdog cannot use the pipeline's ${cause}${hasCode(error) ? ` (${error.code})` : ""}.`;
    const problems: Problem[] = isLasting ? [{ kind: "Fail", cause, detail }] : [];
    return { problems, isComplete: false };
  }

  async #sendToGraphite(survey: Survey, alerts: readonly Alert[]): Promise<void> {
    const { plan, services } = this;
    const { graphite } = plan.settings.monitor;
    if (!graphite || services.clock.now() < this.#graphiteTrouble.pausedUntilMs) return;
    try {
      const address = services.setting(graphite.setting);
      if (address === undefined) throw new Error(`set ${graphite.setting} to host:port.`);
      const lines = graphiteLines(graphite.prefix, plan.name, survey, alerts);
      await this.parts.outlets.sendText(address, lines);
    } catch (error) {
      this.#graphiteTrouble.report(error);
    }
  }

  async #restartStalled({ partitions, nowMs }: Survey): Promise<void> {
    const { clock, logger } = this.services;
    const { name: pipeline, settings } = this.plan;
    const afterMs = Math.min(settings.monitor.ackMs, RESTART_AFTER_MS) + settings.triggerIntervalMs;
    const stalled = partitions.filter((p) => nowMs - (p.stalledSinceMs ?? nowMs) >= afterMs);
    const stopAtMs = clock.now() + WORK_FOR_MS;
    // Shards that are known to fail go last, so that they cannot use up the others' time.
    stalled.sort((a, b) => Number(a.state === "failing") - Number(b.state === "failing"));
    await mapConcurrently(stalled, RESTARTS_AT_ONCE, async ({ stage, partition, backlog }) => {
      const shard = shardName({ stage, partition });
      if (this.#restarting.has(shard) || clock.now() > stopAtMs) return;
      this.#restarting.add(shard);
      const fields = { pipeline, stage, partition, backlog: backlog ?? undefined };
      logger.info("Restarting work on a stalled shard", fields);
      const drain = (): Promise<void> =>
        this.parts
          .drain({ stage, partition }, stopAtMs)
          .finally(() => this.#restarting.delete(shard));
      await withTimeLimit(clock, WORK_FOR_MS * 1.5, "the restart", drain).catch(
        (error: unknown) => {
          if (hasCode(error, "STOPPED", "SHUTTING_DOWN")) return;
          logger.warn("A stalled shard could not be restarted", {
            ...fields,
            error: messageOf(error),
          });
        },
      );
    });
  }

  #inTime<T>(work: () => Promise<T>): Promise<T> {
    return withTimeLimit(this.services.clock, STORAGE_LIMIT_MS, "a call to storage", work);
  }
}
