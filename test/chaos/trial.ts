import { setTimeout as sleep } from "node:timers/promises";
import { countHandled } from "../../demo/read-back.js";
import { type LocalStack, startLocalStack } from "../../src/local/stack.js";
import { Fleet } from "./fleet.js";
import { type HubFaultKind, HubProxy } from "./hub-proxy.js";
import { countEnqueued, readEnqueuedTimes, Sender, SHUFFLE_HUB, SOURCE_HUB } from "./hubs.js";
import * as judge from "./judge.js";
import { Nemesis } from "./nemesis.js";
import { type FaultKind, StorageProxy } from "./proxy.js";
import { BlobReader, readTotals } from "./read-back.js";
import {
  IDLE_TIMEOUT_MS,
  INSTANCES,
  OWNERSHIP_SECONDS,
  PARTITIONS,
  WINDOW_MS,
} from "./scenario.js";
import type { QuietSpell, Scenario } from "./scenario.js";
import { succeeded, Traffic } from "./traffic.js";
import { waitFor } from "./wait.js";

/** Without this bound, a slow machine would be through the faults long before the events. */
const MAX_BACKLOG_EVENTS = 7000;

export type Subject = "onceflow" | "plain";

export interface Outcome {
  readonly seconds: number;
  /** As the hub counts them. */
  readonly events: number;
  readonly kills: number;
  readonly pausesMs: readonly number[];
  readonly outages: number;
  readonly requests: number;
  readonly faults: Readonly<Record<FaultKind, number>>;
  readonly hubFaults: Readonly<Record<HubFaultKind, number>>;
  /** Those that had their outage and their burst. */
  readonly quietSpells: readonly { readonly quietMs: number; readonly outage: string }[];
  readonly totals: judge.Miscount;
  readonly rowWrites: number;
  readonly stepsBack: number;
  /** What casts doubt on the run itself. */
  readonly accidents: readonly string[];
  /** The plain trigger has no log and no windows, and writes no blobs. */
  readonly pipeline?: Pick<Traffic, "rolls" | "deletedSegments" | "fencedAppends"> & {
    readonly receipts: ReturnType<typeof judge.judgeReceipts>;
    readonly idMismatches: number;
    readonly windows: number;
    readonly wrongWindows: number;
    readonly lateLetters: number;
    readonly blameLetters: number;
    readonly otherLetters: number;
    readonly halts: number;
    readonly claims: { readonly abandoned: number; readonly mostDeaths: number };
  };
}

export interface Reporter {
  /** For the file that explains a failure. */
  log(line: string): void;
  progress(line: string): void;
}

/** Puts one app through the scenario, on a stack of its own. */
export async function runTrial(
  subject: Subject,
  scenario: Scenario,
  reporter: Reporter,
): Promise<Outcome> {
  const stack = await startLocalStack([], { partitions: PARTITIONS });
  const trial = new Trial(subject, scenario, stack, reporter);
  const close = () => void trial.close();
  process.on("exit", close);
  try {
    await trial.runRounds();
    reporter.progress("waiting for the app to catch up");
    await trial.drain();
    reporter.progress("reading back");
    return await trial.judge();
  } finally {
    await trial.close();
    process.off("exit", close);
  }
}

class Trial {
  readonly #startedAtMs = performance.now();
  readonly #subject: Subject;
  readonly #scenario: Scenario;
  readonly #stack: LocalStack;
  readonly #reporter: Reporter;
  readonly #traffic = new Traffic();
  readonly #fleet: Fleet;
  readonly #nemesis: Nemesis;
  readonly #proxy: StorageProxy;
  readonly #hubProxy: HubProxy;
  readonly #sender: Sender;
  readonly #blobs: BlobReader;
  readonly #quietSpells: Outcome["quietSpells"][number][] = [];

  constructor(subject: Subject, scenario: Scenario, stack: LocalStack, reporter: Reporter) {
    this.#subject = subject;
    this.#scenario = scenario;
    this.#stack = stack;
    this.#reporter = reporter;
    this.#hubProxy = new HubProxy(stack.hubConnectionString);
    this.#blobs = new BlobReader(stack.storageConnectionString);
    this.#fleet = new Fleet({
      settingsFor: async (instance) => ({
        ...stack.settings,
        AzureWebJobsStorage: await this.#proxy.connectionStringFor(instance),
        EventHubConnection: await this.#hubProxy.connectionStringFor(instance),
        AzureFunctionsJobHost__extensions__eventHubs__partitionOwnershipExpirationInterval: `00:00:0${OWNERSHIP_SECONDS}`,
        CHAOS_SUBJECT: subject,
        CHAOS_BALLAST_BYTES: String(scenario.size.ballastBytes),
        CHAOS_IDLE_TIMEOUT_MS: String(IDLE_TIMEOUT_MS),
        CHAOS_WINDOW_MS: String(WINDOW_MS),
      }),
      prepare: stack.provide,
      log: reporter.log,
    });
    this.#nemesis = new Nemesis(
      scenario.seed,
      this.#fleet,
      this.#hubProxy,
      this.#traffic,
      reporter.log,
    );
    this.#proxy = new StorageProxy(stack.storageConnectionString, {
      faultFor: (request) => this.#nemesis.faultFor(request),
      onLanded: (request, response) => {
        this.#traffic.observe(request, response);
        if (succeeded(request, response)) this.#nemesis.onSucceeded(request);
      },
    });
    this.#sender = new Sender(stack.hubConnectionString, scenario.size.eventsPerSecond);
  }

  async runRounds(): Promise<void> {
    const [fleet, nemesis, { rounds }] = [this.#fleet, this.#nemesis, this.#scenario];
    for (let i = 0; i < INSTANCES; i++) await fleet.add();
    await this.#until("the instances to start", () => fleet.named("running").length === INSTANCES);

    let sent = 0;
    for (const [index, round] of rounds.entries()) {
      const { lead, rest, strike, outageMs, hubStrike, quietSpell } = round;
      if (outageMs > 0) nemesis.startOutage(outageMs);
      await this.#sender.send(lead);
      // Someone must be left to take the victim's partitions.
      await this.#until("two running instances", () => fleet.named("running").length >= 2);
      const hubFault = hubStrike && nemesis.strikeHub(hubStrike);
      nemesis.arm(this.#subject === "plain" ? { ...strike, write: "table" } : strike);
      await this.#sender.send(rest);
      await this.#until(`a write to send ${strike.signal} at`, () => !nemesis.isArmed);
      this.#reporter.progress(`${strike.signal}, signal ${index + 1} of ${rounds.length}`);
      await hubFault;
      sent += lead.length + rest.length;
      if (quietSpell) {
        await this.#runQuietSpell(quietSpell, sent);
        sent += quietSpell.backlog.length + quietSpell.burst.length;
      }
      await this.#untilHandled(SOURCE_HUB, sent - MAX_BACKLOG_EVENTS);
    }
    await this.#until("the last recovery", () => fleet.named("running").length === INSTANCES);
  }

  /** Totals that look right prove nothing while a redelivery or a late write could still come. */
  async drain(): Promise<void> {
    this.#nemesis.calm();
    await this.#settle();
    await this.#sender.send(this.#scenario.closing);
    await this.#sender.close();
    await this.#untilWindowsClose(this.#scenario.payments.length);
    for (const hub of this.#subject === "plain" ? [SOURCE_HUB] : [SOURCE_HUB, SHUFFLE_HUB]) {
      await this.#untilHandled(hub, await countEnqueued(this.#stack.hubConnectionString, hub));
    }
    await this.#fleet.close("stop");
    await this.#settle();
  }

  async judge(): Promise<Outcome> {
    const { hubConnectionString, storageConnectionString } = this.#stack;
    const { payments } = this.#scenario;
    const { rowWrites } = this.#traffic;
    const rows = await readTotals(storageConnectionString);
    const pipeline = this.#subject === "plain" ? undefined : await this.#judgePipeline(rows);
    const unwatched = judge.countUnwatched(rowWrites, rows);
    return {
      seconds: Math.round((performance.now() - this.#startedAtMs) / 1000),
      events: await countEnqueued(hubConnectionString, SOURCE_HUB),
      kills: this.#fleet.kills,
      pausesMs: this.#nemesis.pausesMs,
      outages: this.#nemesis.outages,
      requests: this.#proxy.requests,
      faults: this.#proxy.faults,
      hubFaults: this.#nemesis.hubFaults,
      quietSpells: this.#quietSpells,
      totals: judge.judgeTotals(payments, rows),
      rowWrites: rowWrites.length,
      stepsBack: judge.countStepsBack(rowWrites),
      accidents: [
        ...this.#fleet.crashes,
        ...this.#proxy.accidents.map((error) => `the proxy failed: ${String(error)}`),
        ...(unwatched > 0 ? [`${unwatched} rows differ from the last write that was watched`] : []),
      ],
      pipeline,
    };
  }

  /** Every child process has its SIGKILL before the first await, so this also serves on exit. */
  async close(): Promise<void> {
    const closing = [this.#fleet.close("kill"), this.#stack.close()];
    this.#proxy.close();
    this.#hubProxy.close();
    await Promise.allSettled(closing);
  }

  async #runQuietSpell(spell: QuietSpell, sentBefore: number): Promise<void> {
    const { outage, outageMs, backlog, burst } = spell;
    const fleet = this.#fleet;
    const fromMs = performance.now();
    await Promise.all([sleep(IDLE_TIMEOUT_MS + 100), this.#untilWindowsClose(sentBefore)]);
    await this.#until("a whole fleet", () => fleet.named("running").length === INSTANCES);
    const quietMs = performance.now() - fromMs;

    this.#reporter.progress(`quiet for ${Math.round(quietMs / 1000)} s, then no ${outage}`);
    this.#reporter.log(`outage of the ${outage}, ${outageMs} ms`);
    const refusal = outage === "hub" ? this.#hubProxy.begin("refuse") : undefined;
    if (outage === "app") await fleet.takeDown();
    await this.#sender.send(backlog, (1000 * backlog.length) / outageMs);
    if (refusal) await this.#until("a connection to refuse", () => refusal.hasBitten);
    refusal?.end();
    if (outage === "app") for (let i = 0; i < INSTANCES; i++) await fleet.add();
    await this.#until("a running instance", () => fleet.named("running").length > 0);
    await this.#sender.burst(burst);
    this.#quietSpells.push({ quietMs, outage });
  }

  /** Only idleness closes the last window, so this shows that the pipeline has noticed the quiet. */
  async #untilWindowsClose(events: number): Promise<void> {
    if (this.#subject === "plain") return;
    const look = async () => {
      const [windows, letters] = [await this.#blobs.windows(), await this.#blobs.deadLetters()];
      const found = windows.reduce((sum, { payments }) => sum + payments, letters.length);
      return { isDone: found >= events, progress: found };
    };
    await waitFor(`the windows of ${events} events to close`, look, 500);
  }

  async #judgePipeline(rows: readonly judge.TotalsRow[]): Promise<Outcome["pipeline"]> {
    const { payments } = this.#scenario;
    const { rolls, deletedSegments, fencedAppends, claims } = this.#traffic;
    const receipts = await this.#blobs.receipts();
    const windows = await this.#blobs.windows();
    const letters = await this.#blobs.deadLetters();
    const lateLetters = letters.filter(({ code }) => code === "LATE").length;
    const blameLetters = letters.filter(({ code }) => code === "KILLS_PROCESS").length;
    const times = await readEnqueuedTimes(this.#stack.hubConnectionString);
    const timed = payments.map((it) => ({ ...it, timeMs: times.get(it.number) ?? NaN }));
    return {
      rolls,
      deletedSegments,
      fencedAppends,
      receipts: judge.judgeReceipts(payments, receipts),
      idMismatches: judge.countIdMismatches(receipts, rows),
      windows: windows.length,
      wrongWindows: judge.countWrongWindows(timed, WINDOW_MS, windows),
      lateLetters,
      blameLetters,
      otherLetters: letters.length - lateLetters - blameLetters,
      halts: this.#fleet.halts,
      claims,
    };
  }

  #untilHandled(hub: string, events: number): Promise<void> {
    const look = async () => {
      const handled = await countHandled(this.#stack.storageConnectionString, hub);
      return { isDone: handled >= events, progress: handled };
    };
    return waitFor(`the host to checkpoint ${events} events of "${hub}"`, look, 250);
  }

  async #settle(): Promise<void> {
    let isSettled = false;
    void this.#proxy.settle().then(() => (isSettled = true));
    await this.#until("the late requests to land", () => isSettled);
  }

  #until(what: string, isDone: () => boolean): Promise<void> {
    return waitFor(what, () => {
      const [crash] = this.#fleet.crashes;
      if (crash) throw new Error(crash);
      return { isDone: isDone(), progress: this.#traffic.rowWrites.length };
    });
  }
}
