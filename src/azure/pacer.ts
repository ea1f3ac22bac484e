import { DESCRIBE_GAP_MS } from "../ports/hub.js";
import type { Clock } from "../ports/services.js";
import { systemClock } from "./system.js";

const BURST = 5;

interface Waiting {
  readonly asker: object;
  readonly question: string;
  readonly answer: Promise<unknown>;
  readonly send: () => void;
  readonly fail: (reason: Error) => void;
}

/**
 * Spaces out one hub's management calls, first come first served. The service answers 50 a second
 * for a consumer group, and every instance of the app draws on those.
 */
export class Pacer {
  readonly #clock: Pick<Clock, "now" | "timeout">;
  /** In order of arrival. It holds each asker's question at most once, so it stays short. */
  #waiting: Waiting[] = [];
  /** Time saved up for calls. Each spends one gap. */
  #savedMs = BURST * DESCRIBE_GAP_MS;
  #savedAtMs = -Infinity;
  #cancelTimer: (() => void) | undefined;

  constructor(clock: Pick<Clock, "now" | "timeout">) {
    this.#clock = clock;
  }

  /**
   * Runs `request` in its turn. An asker's calls with the same question share a request only while
   * it still waits, so each gets an answer that was asked for after the call.
   */
  ask<T>(asker: object, question: string, request: () => Promise<T>): Promise<T> {
    const shared = this.#waiting.find((call) => call.asker === asker && call.question === question);
    if (shared) return shared.answer as Promise<T>;

    let send!: Waiting["send"];
    let fail!: Waiting["fail"];
    const answer = new Promise<void>((resolve, reject) => {
      send = resolve;
      fail = reject;
    }).then(request);
    this.#waiting.push({ asker, question, answer, send, fail });
    if (this.#cancelTimer === undefined) this.#sendWhatIsDue();
    return answer;
  }

  /** Fails the calls that this asker has waiting. */
  dismiss(asker: object, reason: Error): void {
    for (const call of this.#waiting) if (call.asker === asker) call.fail(reason);
    this.#waiting = this.#waiting.filter((call) => call.asker !== asker);
    if (this.#waiting.length > 0) return;
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }

  #sendWhatIsDue(): void {
    this.#cancelTimer = undefined;
    const nowMs = this.#clock.now();
    // A clock that was set back must not put the next call off.
    const passedMs = Math.max(0, nowMs - this.#savedAtMs);
    this.#savedMs = Math.min(BURST * DESCRIBE_GAP_MS, this.#savedMs + passedMs);
    this.#savedAtMs = nowMs;
    while (this.#waiting.length > 0) {
      const lackingMs = DESCRIBE_GAP_MS - this.#savedMs;
      if (lackingMs > 0) {
        this.#cancelTimer = this.#clock.timeout(lackingMs, () => this.#sendWhatIsDue());
        return;
      }
      this.#savedMs -= DESCRIBE_GAP_MS;
      this.#waiting.shift()?.send();
    }
  }
}

const pacers = new Map<string, Pacer>();

/** Each pipeline of an app has its own client of a hub, and so has the dashboard. They share this. */
export function pacerOf(hubAddress: string): Pacer {
  const pacer = pacers.get(hubAddress) ?? new Pacer(systemClock);
  pacers.set(hubAddress, pacer);
  return pacer;
}
