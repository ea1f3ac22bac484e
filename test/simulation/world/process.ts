import type { Clock } from "../../../src/ports/services.js";
import type { Writer } from "../checkers/log-checker.js";
import type { RequestFault, Target } from "../scenario.js";
import { ManifestsRead } from "./manifests-read.js";
import type { Service, World } from "./world.js";

/** What a service or the network throws. */
export class Unavailable extends Error {}

export interface Request<T> {
  readonly service: Service;
  readonly target: Target;
  readonly isWrite?: boolean;
  /** The port promises that the SDK does not retry it. */
  readonly isSentOnce?: boolean;
  /** Until then this request fails, though its service is up. */
  readonly failsUntilMs?: number | undefined;
  /** For the trace. */
  describe(result?: T): string;
  /** What the service does when the request reaches it. */
  land(fault: RequestFault | undefined): Promise<T>;
}

/** A process that can crash or freeze, and whose every request crosses a faulty network. */
export class Process {
  isDead = false;
  acceptsLoss = false;
  skewMs: number;
  onCrash: () => void = () => undefined;
  onPause: () => void = () => undefined;
  /** Batches that it committed without hearing so. */
  readonly unconfirmed = new Set<string>();
  /** The blobs that it has read, each marked if the bytes were damaged. */
  reads: { readonly name: string; readonly isDamaged: boolean }[] | undefined;
  readonly manifests = new ManifestsRead();
  #pausedUntilMs = 0;

  readonly clock: Clock = {
    now: () => this.world.scheduler.nowMs + this.skewMs,
    sleep: (ms) => new Promise((resolve) => this.after(ms, resolve)),
    timeout: (ms, expire) => {
      let isCancelled = false;
      this.after(ms, () => isCancelled || expire());
      return () => void (isCancelled = true);
    },
  };

  constructor(
    readonly world: World,
    readonly name: string,
    readonly code: number,
  ) {
    const { maxSkewMs } = world.scenario;
    this.skewMs = world.random.between(-maxSkewMs, maxSkewMs);
  }

  get isPaused(): boolean {
    return this.#pausedUntilMs > this.world.scheduler.nowMs;
  }

  /** What the checkers are told of it, as of now. */
  asWriter(): Writer {
    const { name, code, acceptsLoss } = this;
    return { name, code, acceptsLoss, manifest: this.manifests.oldestInUse };
  }

  after(delayMs: number, run: () => void): void {
    this.world.scheduler.after(delayMs, () => this.#whenAwake(run));
  }

  crash(): void {
    if (this.isDead) return;
    this.isDead = true;
    this.world.note(this.name, "ends");
    this.onCrash();
  }

  send<T>(request: Request<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (!this.isDead) this.#send(request, resolve, reject);
    });
  }

  #send<T>(request: Request<T>, resolve: (value: T) => void, reject: (error: unknown) => void) {
    const { world } = this;
    const { random, scheduler } = world;
    const latencyMs = random.between(1, world.isFaulty ? world.scenario.latencyMs : 10);
    const upAtMs = Math.max(world.outageEndsAtMs[request.service] ?? 0, request.failsUntilMs ?? 0);
    const isDown = upAtMs > scheduler.nowMs;
    const fault = isDown ? undefined : this.#pickFault(request);
    const fail = () => reject(new Unavailable("the service did not answer"));
    const longMs = (): number => {
      const ms = random.between(500, random.pick([3000, 15_000, 45_000]));
      world.unsettleFor(ms + latencyMs);
      return ms;
    };
    const land = (delayMs: number, then: (answer: () => void) => void): void =>
      scheduler.after(delayMs, () => {
        if (request.isWrite) world.lastWriteAtMs = scheduler.nowMs;
        request.land(fault).then(
          (value) => {
            if (world.trace) world.note(this.name, request.describe(value));
            then(() => resolve(value));
          },
          (error: Error) => {
            world.note(this.name, `${request.describe()} ${error.message}`);
            if (error.name === "OnceflowError") then(() => reject(error));
            else world.fail(error);
          },
        );
      });
    const respond = (answer: () => void): void =>
      world.isFaulty && random.chance(0.1)
        ? this.after(latencyMs, answer)
        : this.#whenAwake(answer);
    const ignore = (): void => undefined;

    if (isDown) return this.after(latencyMs, fail);
    if (fault === undefined) return land(latencyMs, respond);
    world.count(fault);
    world.note("FAULT", `${fault}: ${this.name} ${request.describe()}`);
    switch (fault) {
      case "crash before an effect":
        return this.crash();
      case "crash after an effect":
        return land(latencyMs, () => this.crash());
      case "throttled request":
        return this.after(latencyMs, fail);
      case "lost response":
        return land(latencyMs, () => respond(fail));
      case "request repeated by the SDK":
        return land(latencyMs, () => land(random.between(1, 2000), respond));
      case "request that lands after it failed":
        // Soon after, it races the writer's own next look at the log.
        land(random.chance(0.4) ? latencyMs + random.between(1, latencyMs) : longMs(), ignore);
        return this.after(latencyMs, fail);
      case "request that lands after its retry":
        land(latencyMs + longMs(), ignore);
        return land(latencyMs, respond);
      case "slow request":
        return land(longMs(), respond);
      case "paused process": {
        const pauseMs = longMs();
        this.#pausedUntilMs = scheduler.nowMs + pauseMs;
        this.onPause();
        // It freezes either just before the request leaves, or just after.
        return land(random.pick([latencyMs, pauseMs]), respond);
      }
    }
  }

  #pickFault({ target, isSentOnce }: Omit<Request<never>, "land">): RequestFault | undefined {
    const { isFaulty, scenario, random } = this.world;
    if (!isFaulty || scenario.requestFaults.length === 0) return undefined;
    const isAimedAt = target === scenario.target && target !== "read";
    const rate = isAimedAt ? scenario.targetFaultRate : scenario.faultRate;
    const fault = random.chance(rate) ? random.pick(scenario.requestFaults) : undefined;
    const isRetry =
      fault === "request repeated by the SDK" || fault === "request that lands after its retry";
    return isSentOnce && isRetry ? undefined : fault;
  }

  #whenAwake(run: () => void): void {
    if (this.isDead) return;
    if (this.isPaused) this.after(this.#pausedUntilMs - this.world.scheduler.nowMs, run);
    else run();
  }
}
