import { setTimeout as sleep } from "node:timers/promises";
import type { Fleet } from "./fleet.js";
import type { HubFaultKind, HubProxy } from "./hub-proxy.js";
import { FAULTS, type Fault, type FaultKind, type StorageRequest } from "./proxy.js";
import { type HubStrike, randomStream, type Strike } from "./scenario.js";
import { type Traffic, writeKindOf } from "./traffic.js";
import { waitFor } from "./wait.js";

/** The share of storage requests that meet a fault. The kinds take turns, so none is left out. */
const FAULT_RATE = 0.05;
const KINDS = Object.keys(FAULTS) as FaultKind[];
const LONGEST_HOLD_MS: Partial<Record<FaultKind, number>> = { delay: 1000, "land-late": 8000 };

/** Decides what goes wrong. It sends signals from inside the proxy, while a write is in flight. */
export class Nemesis {
  /** The length of each pause that ended with the instance's partitions in other hands. */
  readonly pausesMs: number[] = [];
  outages = 0;
  /** Only those that cut, held up or refused something. */
  readonly hubFaults: Record<HubFaultKind, number> = { cut: 0, stall: 0, refuse: 0 };
  readonly #fleet: Fleet;
  readonly #hubProxy: HubProxy;
  readonly #traffic: Traffic;
  readonly #random: () => number;
  readonly #log: (line: string) => void;
  #armed: Strike | undefined;
  #outage: { readonly instance: string | undefined; readonly untilMs: number } | undefined;
  #faultsDealt = 0;
  #isCalm = false;

  constructor(
    seed: number,
    fleet: Fleet,
    hubProxy: HubProxy,
    traffic: Traffic,
    log: (line: string) => void,
  ) {
    this.#fleet = fleet;
    this.#hubProxy = hubProxy;
    this.#traffic = traffic;
    this.#random = randomStream(seed, "requests");
    this.#log = log;
  }

  get isArmed(): boolean {
    return this.#armed !== undefined;
  }

  arm(strike: Strike): void {
    this.#armed = strike;
  }

  startOutage(durationMs: number): void {
    const instance = this.#anyRunning();
    this.#outage = { instance, untilMs: performance.now() + durationMs };
    this.outages++;
    this.#log(`outage for ${instance}, ${durationMs} ms`);
  }

  /** Lasts for its time, and until it has bitten. One that never does goes uncounted. */
  async strikeHub({ kind, sparesOne, durationMs }: HubStrike): Promise<void> {
    const spared = sparesOne ? this.#anyRunning() : undefined;
    const fault = this.#hubProxy.begin(kind, spared);
    this.#log(`hub fault "${kind}" for ${durationMs} ms, sparing ${spared ?? "nobody"}`);
    await sleep(durationMs);
    await waitFor(`the hub fault "${kind}" to bite`, () => ({ isDone: fault.hasBitten })).then(
      () => this.hubFaults[kind]++,
      (error: Error) => this.#log(error.message),
    );
    fault.end();
    this.#log(`hub fault "${kind}" ended`);
  }

  calm(): void {
    this.#isCalm = true;
  }

  faultFor(request: StorageRequest): Fault | undefined {
    if (this.#isCalm) return undefined;
    const strike = this.#armed;
    if (strike && strike.moment !== "after" && this.#isTarget(strike, request)) {
      const heldUntil = this.#strike(strike, request);
      if (strike.moment === "before") return { kind: "drop-request" };
      return { kind: strike.signal === "SIGKILL" ? "land-late" : "delay", heldUntil };
    }
    const outage = this.#outage;
    if (outage?.instance === request.caller && performance.now() < outage.untilMs) {
      return { kind: "refuse" };
    }
    if (this.#random() >= FAULT_RATE) return undefined;
    const kind = KINDS[this.#faultsDealt++ % KINDS.length]!;
    return { kind, heldUntil: sleep(this.#random() * (LONGEST_HOLD_MS[kind] ?? 0)) };
  }

  onSucceeded(request: StorageRequest): void {
    const strike = this.#armed;
    if (strike?.moment === "after" && this.#isTarget(strike, request)) {
      void this.#strike(strike, request);
    }
  }

  #anyRunning(): string | undefined {
    const running = this.#fleet.named("running");
    return running[Math.floor(this.#random() * running.length)];
  }

  #isTarget({ write }: Strike, request: StorageRequest): boolean {
    return (
      writeKindOf(request) === write &&
      request.isAwaited() &&
      this.#fleet.named("running").includes(request.caller)
    );
  }

  /** Signals at once, and resolves when the others have had their time to move on. */
  async #strike({ signal, write, moment, holdMs }: Strike, request: StorageRequest): Promise<void> {
    const { caller } = request;
    this.#armed = undefined;
    if (signal === "SIGKILL") this.#fleet.kill(caller);
    else this.#fleet.pause(caller);
    const fromMs = performance.now();
    this.#log(`${signal} to ${caller}, ${moment}, ${write} write ${request.url}`);
    await sleep(holdMs);
    if (signal === "SIGKILL") return;
    // A pause that is never taken over goes uncounted, which fails the run.
    await waitFor("a takeover", () => ({ isDone: !this.#traffic.ownsPartitions(caller) })).then(
      () => this.pausesMs.push(performance.now() - fromMs),
      (error: Error) => this.#log(error.message),
    );
    this.#fleet.resume(caller);
    this.#log(`SIGCONT to ${caller}`);
  }
}
