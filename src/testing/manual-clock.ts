import type { Clock } from "../ports/services.js";

/** Time that moves only when it is told to, or when something sleeps. */
export class ManualClock implements Clock {
  readonly #limits = new Set<{ readonly atMs: number; readonly expire: () => void }>();

  constructor(private nowMs: number) {}

  now(): number {
    return this.nowMs;
  }

  sleep(ms: number): Promise<void> {
    this.advance(ms);
    return Promise.resolve();
  }

  timeout(ms: number, expire: () => void): () => void {
    const limit = { atMs: this.nowMs + ms, expire };
    this.#limits.add(limit);
    return () => void this.#limits.delete(limit);
  }

  advance(ms: number): void {
    this.nowMs += ms;
    for (const limit of this.#limits) {
      if (limit.atMs <= this.nowMs && this.#limits.delete(limit)) limit.expire();
    }
  }
}
