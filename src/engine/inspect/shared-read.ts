/**
 * Lets concurrent callers share a read of storage. None is given a read that began before it asked,
 * since that could miss a commit that the caller knows of. So at most one runs, and one waits.
 */
export class SharedRead<T> {
  #next: Promise<T> | undefined;
  /** It has no value, which would otherwise stay in memory. */
  #idle: Promise<void> = Promise.resolve();

  constructor(private readonly read: () => Promise<T>) {}

  get(): Promise<T> {
    return (this.#next ??= this.#idle.then(() => {
      this.#next = undefined;
      const reading = this.read();
      this.#idle = reading.then(ignore, ignore);
      return reading;
    }));
  }
}

function ignore(): void {}
