export const START_MS = Date.UTC(2030, 0, 1);

interface Step {
  readonly atMs: number;
  readonly run: () => void;
}

/** Virtual time. It runs one step, lets every promise that can settle do so, and runs the next. */
export class Scheduler {
  nowMs = START_MS;
  steps = 0;
  /** Latest first. Steps at one time run in the order in which they were added. */
  readonly #queue: Step[] = [];
  #isStopped = false;

  now(): number {
    return this.nowMs;
  }

  after(delayMs: number, run: () => void): void {
    const queue = this.#queue;
    const atMs = this.nowMs + delayMs;
    let index = queue.length;
    for (; index > 0 && (queue[index - 1] as Step).atMs <= atMs; index--) {
      queue[index] = queue[index - 1] as Step;
    }
    queue[index] = { atMs, run };
  }

  stop(): void {
    this.#isStopped = true;
  }

  /** Node's event loop never turns meanwhile, so no real timer or I/O can take part in a run. */
  run(onError: (error: unknown) => void, maxSteps: number): Promise<void> {
    const settled = Promise.resolve();
    return new Promise((resolve) => {
      // A tick that a promise job asks for runs only when no promise job is left.
      const whenSettled = () => process.nextTick(takeStep);
      const takeStep = () => {
        const step = this.#isStopped || this.steps === maxSteps ? undefined : this.#queue.pop();
        if (step === undefined) return resolve();
        this.nowMs = step.atMs;
        this.steps++;
        try {
          step.run();
        } catch (error) {
          onError(error);
        }
        void settled.then(whenSettled);
      };
      void settled.then(whenSettled);
    });
  }
}
